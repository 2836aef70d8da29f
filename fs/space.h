/* fs/space.h: how much room the volume has, for fs_statfs(). */
#pragma once

#include "fs/op.h"

typedef struct SpaceGauge SpaceGauge;

SpaceGauge *space_gauge_new(void);
void space_gauge_free(SpaceGauge *gauge);
