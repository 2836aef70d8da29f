#include "tests/sim/history.h"

#include <string.h>

#define NOBODY EVENTS_MAX

typedef struct {
    const History *history;
    const Set *final;
    bool counts[EVENTS_MAX]; /* It committed, or only read and is to be believed. */
    unsigned taker[OBJECTS_MAX][EVENTS_MAX];
    Set before[EVENTS_MAX]; /* The events that each must come before. */
} Checker;

static bool has(uint32_t objects, unsigned object)
{
    return objects >> object & 1;
}

static bool left_a_trace(const Checker *checker, unsigned number, unsigned object)
{
    return set_has(&checker->final[object], number) || checker->taker[object][number] != NOBODY;
}

static char *note_commit(Checker *checker, unsigned number)
{
    const Effects *effects = &checker->history->events[number].effects;
    checker->counts[number] = true;
    if (!effects->takes)
        return NULL;
    unsigned *taker = &checker->taker[effects->taken_object][effects->taken];
    if (*taker != NOBODY || set_has(&checker->final[effects->taken_object], effects->taken))
        return g_strdup_printf(
            "%u took %u from object %u, but so did another, or it is still there", number,
            effects->taken, effects->taken_object);
    *taker = number;
    return NULL;
}

/* A writer committed if its number is in the final state, or was taken by one that committed. */
static char *find_commits(Checker *checker)
{
    for (bool found = true; found;) {
        found = false;
        for (unsigned i = 0; i < checker->history->count; i++) {
            for (unsigned object = 0; object < OBJECTS_MAX && !checker->counts[i]; object++) {
                if (!left_a_trace(checker, i, object))
                    continue;
                char *problem = note_commit(checker, i);
                if (problem)
                    return problem;
                found = true;
            }
        }
    }
    return NULL;
}

static char *check_fate(const Checker *checker, unsigned number)
{
    const Event *event = &checker->history->events[number];
    bool committed = checker->counts[number];
    for (unsigned object = 0; committed && object < OBJECTS_MAX; object++)
        if (has(event->effects.added, object) != left_a_trace(checker, number, object))
            return g_strdup_printf("%u is torn at object %u", number, object);
    if (committed && event->end == END_FAILURE)
        return g_strdup_printf("%u failed, but committed", number);
    if (!committed && event->end == END_SUCCESS && event->effects.added &&
        (event->synced || !checker->history->may_lose))
        return g_strdup_printf("%u succeeded, but is lost", number);
    return NULL;
}

/* Whether the reader may have seen, or missed something through, a commit that was lost later. */
static bool saw_lost_commit(const Checker *checker, const Event *reader)
{
    for (unsigned i = 0; i < checker->history->count; i++) {
        const Event *writer = &checker->history->events[i];
        if (checker->counts[i] || writer->end == END_FAILURE || writer->started > reader->ended)
            continue;
        for (unsigned object = 0; object < OBJECTS_MAX; object++) {
            const Set *seen = &reader->effects.seen[object];
            if (has(reader->effects.read, object) &&
                (set_has(seen, i) ||
                 (writer->effects.takes && writer->effects.taken_object == object &&
                  !set_has(seen, writer->effects.taken))))
                return true;
        }
    }
    return false;
}

static char *order_by_read(Checker *checker, unsigned reader, unsigned object)
{
    const Set *seen = &checker->history->events[reader].effects.seen[object];
    for (unsigned writer = 0; writer < checker->history->count; writer++) {
        bool wrote =
            checker->counts[writer] && has(checker->history->events[writer].effects.added, object);
        unsigned taker = checker->taker[object][writer];
        if (set_has(seen, writer)) {
            if (!wrote)
                return g_strdup_printf("%u saw %u in object %u, which it never committed to",
                                       reader, writer, object);
            set_add(&checker->before[writer], reader);
            if (taker != NOBODY && taker != reader)
                set_add(&checker->before[reader], taker);
        } else if (wrote && writer != reader && taker == NOBODY) {
            set_add(&checker->before[reader], writer);
        }
    }
    return NULL;
}

static char *order(Checker *checker, unsigned number)
{
    const History *history = checker->history;
    const Event *event = &history->events[number];
    for (unsigned later = 0; event->end == END_SUCCESS && later < history->count; later++)
        if (checker->counts[later] && event->ended < history->events[later].started)
            set_add(&checker->before[number], later);

    char *problem = NULL;
    for (unsigned object = 0; object < OBJECTS_MAX && !problem; object++)
        if (has(event->effects.read, object))
            problem = order_by_read(checker, number, object);
    return problem;
}

/* Finds a shortest cycle through `start`, and names its events. */
static char *describe_cycle(const Checker *checker, unsigned start)
{
    unsigned queue[EVENTS_MAX] = { start };
    unsigned parent[EVENTS_MAX];
    Set visited = { 0 };
    size_t tail = 1;
    for (size_t head = 0; !set_has(&visited, start); head++) {
        for (unsigned next = 0; next < checker->history->count; next++) {
            if (set_has(&checker->before[queue[head]], next) && !set_has(&visited, next)) {
                set_add(&visited, next);
                parent[next] = queue[head];
                if (next != start)
                    queue[tail++] = next;
            }
        }
    }
    GString *text = g_string_new("each must come after the next:");
    unsigned at = start;
    do {
        g_string_append_printf(text, " %u", at);
        at = parent[at];
    } while (at != start);
    return g_string_free(text, false);
}

static void close_transitively(Set *before, unsigned count)
{
    for (unsigned via = 0; via < count; via++)
        for (unsigned i = 0; i < count; i++)
            for (size_t word = 0; set_has(&before[i], via) && word < EVENTS_MAX / 64; word++)
                before[i].words[word] |= before[via].words[word];
}

/* A reader that missed a number came before it was added or after it was taken. */
static char *check_absences(const Checker *checker, const Set *before, unsigned reader)
{
    const Effects *effects = &checker->history->events[reader].effects;
    for (unsigned object = 0; object < OBJECTS_MAX; object++) {
        for (unsigned i = 0; has(effects->read, object) && i < checker->history->count; i++) {
            unsigned taker = checker->taker[object][i];
            if (taker != NOBODY && !set_has(&effects->seen[object], i) &&
                set_has(&before[i], reader) && set_has(&before[reader], taker))
                return g_strdup_printf("%u missed %u in object %u", reader, i, object);
        }
    }
    return NULL;
}

static char *check_order(Checker *checker)
{
    unsigned count = checker->history->count;
    char *problem = NULL;
    for (unsigned i = 0; i < count && !problem; i++)
        if (checker->counts[i])
            problem = order(checker, i);

    g_autofree Set *before = g_memdup2(checker->before, sizeof checker->before);
    close_transitively(before, count);
    for (unsigned i = 0; i < count && !problem; i++)
        if (set_has(&before[i], i))
            problem = describe_cycle(checker, i);
    for (unsigned i = 0; i < count && !problem; i++)
        if (checker->counts[i])
            problem = check_absences(checker, before, i);
    return problem;
}

char *history_check(const History *history, const Set final[OBJECTS_MAX])
{
    g_autofree Checker *checker = g_new0(Checker, 1);
    checker->history = history;
    checker->final = final;
    for (unsigned object = 0; object < OBJECTS_MAX; object++)
        for (unsigned i = 0; i < EVENTS_MAX; i++)
            checker->taker[object][i] = NOBODY;

    char *problem = find_commits(checker);
    for (unsigned i = 0; i < history->count && !problem; i++)
        problem = check_fate(checker, i);
    if (problem)
        return problem;

    for (unsigned i = 0; i < history->count; i++) {
        const Event *event = &history->events[i];
        if (!event->effects.added && event->end == END_SUCCESS)
            checker->counts[i] = !history->may_lose || !saw_lost_commit(checker, event);
    }
    return check_order(checker);
}
