#include "tools/problem.h"

#include <stdint.h>
#include <stdio.h>
#include <string.h>

#define GUESS_LENGTH_MAX 32

GQuark problem_quark(void)
{
    return g_quark_from_static_string("hacfs-problem");
}

void problem_add_hint(GError **error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *hint = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    g_autofree char *cause = (*error)->message;
    (*error)->message = g_strconcat(cause, HINT, hint, NULL);
}

int problem_report(const GError *error)
{
    /* Paths are bytes, and may hold a newline. */
    g_autoptr(GString) line = g_string_new(NULL);
    for (const char *c = error->message; *c; c++) {
        if (g_ascii_iscntrl(*c))
            g_string_append_printf(line, "\\x%02x", *c);
        else
            g_string_append_c(line, *c);
    }
    fprintf(stderr, "%s: %s\n", g_get_prgname(), line->str);
    return g_error_matches(error, problem_quark(), PROBLEM_USAGE) ? EXIT_USAGE : EXIT_FAILURE;
}

char *problem_from_output(const char *output)
{
    g_autofree char *text = g_strstrip(g_strdup(output));
    const char *newline = strrchr(text, '\n');
    const char *line = newline ? newline + 1 : text;
    const char *colon = strstr(line, ": ");
    return g_strdup(colon ? colon + 2 : line);
}

/* Counts insertions, deletions, substitutions and swaps of neighbours. Ignores letter case. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t a_length = strlen(a);
    size_t b_length = strlen(b);
    if (a_length > GUESS_LENGTH_MAX || b_length > GUESS_LENGTH_MAX)
        return SIZE_MAX;

    size_t cost[GUESS_LENGTH_MAX + 1][GUESS_LENGTH_MAX + 1];
    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            bool differ = g_ascii_tolower(a[i - 1]) != g_ascii_tolower(b[j - 1]);
            size_t least = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            least = MIN(least, cost[i - 1][j - 1] + differ);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                least = MIN(least, cost[i - 2][j - 2] + 1);
            cost[i][j] = least;
        }
    }
    return cost[a_length][b_length];
}

void guess_offer(Guess *guess, const char *word)
{
    size_t distance = edit_distance(guess->typed, word);
    size_t tolerance = MIN((strlen(word) + 1) / 3, 3);
    if (distance <= tolerance && (!guess->best || distance < guess->distance)) {
        guess->best = word;
        guess->distance = distance;
    }
}

char *guess_hint(const Guess *guess, const char *prefix, const char *fallback)
{
    if (!guess->best)
        return g_strdup(fallback);
    return g_strdup_printf("did you mean \"%s%s\"?", prefix, guess->best);
}
