/* tests/sim/history.h: checks that a history of transactions is atomic and strictly serializable.
 *
 * Every object is a set of transaction numbers. A transaction may read a whole set, add its own
 * number, or take out a number that it has just read. What each reader saw then says which writers
 * came before it and which after, and those orders, with real time, must have no cycle. */
#pragma once

#include "net/loop.h"

#define EVENTS_MAX 512
#define OBJECTS_MAX 32

typedef struct {
    uint64_t words[EVENTS_MAX / 64];
} Set;

static inline bool set_has(const Set *set, unsigned number)
{
    return set->words[number / 64] >> number % 64 & 1;
}

static inline void set_add(Set *set, unsigned number)
{
    set->words[number / 64] |= UINT64_C(1) << number % 64;
}

typedef struct {
    uint32_t read; /* A bit for each object. */
    uint32_t added;
    Set seen[OBJECTS_MAX];
    bool takes; /* Then it also adds itself somewhere, so that its fate shows. */
    unsigned taken_object, taken;
} Effects;

typedef struct {
    enum {
        END_UNKNOWN,
        END_SUCCESS,
        END_FAILURE
    } end;
    bool synced; /* A later sync of its client succeeded. */
    Micros started, ended;
    Effects effects; /* Of its last run. */
} Event;

typedef struct {
    Event events[EVENTS_MAX];
    unsigned count;
    /* A majority lost power, so successes that were not synced may be gone, whole. */
    bool may_lose;
} History;

/* `final` is every object, read after all else. Returns what is wrong, or NULL. */
char *history_check(const History *history, const Set final[OBJECTS_MAX]);
