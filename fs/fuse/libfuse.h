/* fs/fuse/libfuse.h: the version of libfuse's interface that the frontend is written to. */
#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>
