/* The simulator's checker rejects the known anomalies, and accepts their harmless twins.
 *
 * A history is events joined by "; ", numbered from 0. An event is "START-END" and then words:
 *
 *     x=01  it read x, and saw 0 and 1      +x   it added itself to x      -x0  it took 0 from x
 *     ?     its end is unknown              !    it failed                 $    it was synced */
#include "tests/sim/history.h"

typedef struct {
    const char *name;
    const char *events;
    const char *final;
    const char *problem; /* A glob, or NULL if there is none. */
    bool may_lose;
} Case;

#define CYCLE "each must come after*"

static const Case cases[] = {
    { "serial", "0-1 +x +y; 2-3 x=0 +x; 4-5 x=01 y=0", "x=01 y=0", .problem = NULL },
    { "overlapping-in-either-order", "0-9 +x; 1-2 x=; 3-4 x=0", "x=0", .problem = NULL },
    { "unknown-may-commit-late", "0-1 +x ?; 2-3 x=; 4-5 x=0", "x=0", .problem = NULL },
    { "unknown-may-abort", "0-1 +x +y ?; 2-3 x=", "", .problem = NULL },
    { "taken", "0-1 +x; 2-3 x=0 -x0 +y; 4-5 x= y=1", "y=1", .problem = NULL },
    { "unsynced-may-be-lost-whole", "0-1 +x +y; 2-3 x=0; 4-5 x=", "", NULL, .may_lose = true },

    { "torn", "0-1 +x +y", "x=0", .problem = "0 is torn*" },
    { "torn-by-a-power-cut", "0-1 +x +y ?", "y=0", "0 is torn*", .may_lose = true },
    { "lost", "0-1 +x", "", .problem = "0 succeeded, but is lost" },
    { "lost-though-synced", "0-1 +x $", "", "0 succeeded, but is lost", .may_lose = true },
    { "failed-but-committed", "0-1 +x !", "x=0", .problem = "0 failed, but committed" },
    { "dirty-read", "0-3 +x !; 1-2 x=0", "", .problem = "1 saw 0 in*" },
    { "built-on-a-lost-commit", "0-1 +x; 2-3 x=0 +y", "y=1", "1 saw 0 in*", .may_lose = true },
    { "stale-read", "0-1 +x; 2-3 x=", "x=0", .problem = CYCLE },
    { "stale-read-with-power-cuts", "0-1 +x; 2-3 x=", "x=0", CYCLE, .may_lose = true },
    { "read-from-the-future", "0-1 x=1; 2-3 +x", "x=1", .problem = CYCLE },
    { "time-runs-backwards", "0-9 +x; 1-2 x=0; 3-4 x=", "x=0", .problem = CYCLE },
    { "lost-update", "0-9 x= +x; 0-9 x= +x", "x=01", .problem = CYCLE },
    { "write-skew", "0-9 x= +y; 0-9 y= +x", "x=1 y=0", .problem = CYCLE },
    { "fractured-read", "0-9 +x +y; 0-9 x=0 y=", "x=0 y=0", .problem = CYCLE },
    { "long-fork", "0-9 +x; 0-9 +y; 0-9 x=0 y=; 0-9 x= y=1", "x=0 y=1", .problem = CYCLE },
    { "taken-twice", "0-1 +x; 2-9 x=0 -x0 +y; 2-9 x=0 -x0 +y", "y=12", .problem = "2 took 0*" },
    { "taken-but-still-there", "0-1 +x; 2-3 x=0 -x0 +y", "x=0 y=1", .problem = "1 took 0*" },
    { "seen-after-it-was-taken", "0-1 +x; 2-3 x=0 -x0 +y; 4-5 x=0", "y=1", .problem = CYCLE },
    { "phantom-absence", "0-1 +x; 2-3 x=; 4-5 x=0 -x0 +y", "y=2", .problem = "1 missed 0*" },
};

static unsigned object_of(char letter)
{
    return (unsigned)(letter - 'x');
}

static void parse_word(const char *word, Event *event)
{
    Effects *effects = &event->effects;
    if (g_ascii_isdigit(word[0])) {
        event->started = word[0] - '0';
        event->ended = word[2] - '0';
    } else if (word[0] == '+') {
        effects->added |= 1U << object_of(word[1]);
    } else if (word[0] == '-') {
        effects->takes = true;
        effects->taken_object = object_of(word[1]);
        effects->taken = (unsigned)(word[2] - '0');
    } else if (word[0] == '$') {
        event->synced = true;
    } else if (word[0] == '?' || word[0] == '!') {
        event->end = word[0] == '?' ? END_UNKNOWN : END_FAILURE;
    } else {
        effects->read |= 1U << object_of(word[0]);
        for (const char *digit = word + 2; *digit; digit++)
            set_add(&effects->seen[object_of(word[0])], (unsigned)(*digit - '0'));
    }
}

static Event parse_event(const char *text)
{
    Event event = { .end = END_SUCCESS };
    g_auto(GStrv) words = g_strsplit(text, " ", 0);
    for (char **word = words; *word; word++)
        parse_word(*word, &event);
    return event;
}

static void test_case(const void *data)
{
    const Case *example = data;
    g_autofree History *history = g_new0(History, 1);
    g_auto(GStrv) events = g_strsplit(example->events, "; ", 0);
    for (char **text = events; *text; text++)
        history->events[history->count++] = parse_event(*text);
    history->may_lose = example->may_lose;
    Event final = parse_event(example->final);

    g_autofree char *problem = history_check(history, final.effects.seen);
    if (!problem || !example->problem || !g_pattern_match_simple(example->problem, problem))
        g_assert_cmpstr(problem, ==, example->problem);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *path =
            g_strdup_printf("/%s/%s", cases[i].problem ? "rejects" : "accepts", cases[i].name);
        g_test_add_data_func(path, &cases[i], test_case);
    }
    return g_test_run();
}
