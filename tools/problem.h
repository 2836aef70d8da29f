/* tools/problem.h: errors for people. Each is one line: the cause, then HINT, then what to do.
 *
 *     return fail(error, "\"%s\" is not a directory" HINT "name a directory", path);
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define HINT "; hint: "
#define EXIT_USAGE 2

typedef enum {
    PROBLEM_FAILURE,
    PROBLEM_USAGE,
} ProblemCode;

GQuark problem_quark(void);

/* Both set *error and are false. They are macros so that static analysis can see the latter. */
#define fail(error, ...) (g_set_error(error, problem_quark(), PROBLEM_FAILURE, __VA_ARGS__), false)
#define fail_usage(error, ...) \
    (g_set_error(error, problem_quark(), PROBLEM_USAGE, __VA_ARGS__), false)

/* Completes an error from a lower layer, which gives the cause alone. */
void problem_add_hint(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Prints the line on standard error, and returns the exit status that goes with it. */
int problem_report(const GError *error);

/* The problem in what another of these programs printed, without that program's name. */
char *problem_from_output(const char *output);

/* Looks for what was meant by a mistyped word: offer it each word that would have been right. */
typedef struct {
    const char *typed;
    const char *best; /* NULL while nothing is close. */
    size_t distance;
} Guess;

void guess_offer(Guess *guess, const char *word);
/* A hint that names the best word after `prefix`, or else is `fallback`. */
char *guess_hint(const Guess *guess, const char *prefix, const char *fallback);
