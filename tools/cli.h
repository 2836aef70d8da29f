/* tools/cli.h: command lines. One table gives a command's parsing, its checks and its --help. */
#pragma once

#include "tools/problem.h"

typedef struct {
    const char *name;
    char letter;       /* 0 for none. */
    const char *value; /* What --help calls its argument. NULL if it takes none. */
    const char *help;
} Option;

typedef struct Command Command;

typedef struct {
    const Command *command;
    GPtrArray *operands;
    GHashTable *values; /* From an option's name to each value given for it. */
} Arguments;

struct Command {
    const char *name;     /* The words after the program's name. NULL for the program itself. */
    const char *operands; /* As --help shows them, one word for each. May be NULL. */
    const char *summary;
    const char *details;   /* May be NULL. */
    const Option *options; /* Ends with one that has no name. May be NULL. */
    /* Returns the exit status, or sets *error. */
    int (*run)(const Arguments *arguments, GError **error);
    /* In place of `run`. Ends with NULL. Each takes this command's options too. */
    const Command *const *subcommands;
};

/* The whole of a main(). Adds --help and --version, and reports any error. */
int cli_main(const char *program, const Command *command, int argc, char **argv);

const char *cli_operand(const Arguments *arguments, size_t index);
/* Every value of an option, in order, or NULL if it was not given. */
const GPtrArray *cli_values(const Arguments *arguments, const char *name);
/* The last of them. */
const char *cli_value(const Arguments *arguments, const char *name);

static inline bool cli_flag(const Arguments *arguments, const char *name)
{
    return cli_values(arguments, name) != NULL;
}

/* Accepts decimal digits alone, from 1 to `max`. */
bool parse_count(const char *text, size_t max, size_t *ret);
