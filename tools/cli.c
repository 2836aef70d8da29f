#include "tools/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "tools/log.h"

#define OPERAND 1        /* What getopt_long() returns for one. */
#define FIRST_OPTION 256 /* Past every letter. */
#define HELP_COLUMN 28

static const Option standard_options[] = {
    { "help", 'h', NULL, "Show this help" },
    { "version", 'V', NULL, "Show the version" },
    { 0 },
};

const char *cli_operand(const Arguments *arguments, size_t index)
{
    g_assert(index < arguments->operands->len);
    return arguments->operands->pdata[index];
}

const GPtrArray *cli_values(const Arguments *arguments, const char *name)
{
    return g_hash_table_lookup(arguments->values, name);
}

const char *cli_value(const Arguments *arguments, const char *name)
{
    const GPtrArray *values = cli_values(arguments, name);
    return values ? values->pdata[values->len - 1] : NULL;
}

bool parse_count(const char *text, size_t max, size_t *ret)
{
    guint64 value;
    if (!g_ascii_string_to_unsigned(text, 10, 1, max, &value, NULL))
        return false;
    *ret = value;
    return true;
}

static GArray *options_of(const Command *top, const Command *command)
{
    const Option *tables[] = { command == top ? NULL : command->options, top->options,
                               standard_options };
    GArray *options = g_array_new(true, true, sizeof(Option));
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
        for (const Option *option = tables[i]; option && option->name; option++)
            g_array_append_vals(options, option, 1);
    return options;
}

static char *title_of(const Command *command)
{
    return g_strjoin(" ", g_get_prgname(), command->name, NULL);
}

static void print_help(const Command *top, const Command *command)
{
    g_autofree char *title = title_of(command);
    g_autofree char *usage = g_strjoin(" ", title, "[OPTION...]", command->operands, NULL);
    printf("Usage: %s\n\n%s.\n", usage, command->summary);

    if (command->subcommands)
        printf("\nCommands:\n");
    for (const Command *const *sub = command->subcommands; sub && *sub; sub++) {
        g_autofree char *form = g_strjoin(" ", (*sub)->name, (*sub)->operands, NULL);
        printf("  %-*s %s\n", HELP_COLUMN, form, (*sub)->summary);
    }

    printf("\nOptions:\n");
    g_autoptr(GArray) options = options_of(top, command);
    for (const Option *option = (Option *)options->data; option->name; option++) {
        char letter[] = { '-', option->letter, ',', '\0' };
        g_autofree char *form = g_strdup_printf("%3s --%s %s", option->letter ? letter : "",
                                                option->name, option->value ? option->value : "");
        printf("  %-*s %s\n", HELP_COLUMN, form, option->help);
    }
    if (command->details)
        printf("\n%s\n", command->details);
}

static const Option *find_option(const Option *options, int code)
{
    if (code >= FIRST_OPTION)
        return &options[code - FIRST_OPTION];
    for (const Option *option = options; code && option->name; option++)
        if (option->letter == code)
            return option;
    return NULL;
}

static bool refuse_option(const Command *command, const Option *options, const char *word,
                          GError **error)
{
    g_autofree char *title = title_of(command);
    g_autofree char *see_help = g_strdup_printf("see \"%s --help\"", title);
    const Option *known = find_option(options, optopt);
    if (known)
        return fail_usage(error, "option --%s %s value" HINT "%s", known->name,
                          known->value ? "needs a" : "takes no", see_help);
    if (optopt)
        return fail_usage(error, "unknown option \"-%c\"" HINT "%s", optopt, see_help);

    g_autofree char *name = g_strndup(word + 2, strcspn(word + 2, "="));
    Guess guess = { .typed = name };
    for (const Option *option = options; option->name; option++)
        guess_offer(&guess, option->name);
    g_autofree char *hint = guess_hint(&guess, "--", see_help);
    return fail_usage(error, "unknown option \"--%s\"" HINT "%s", name, hint);
}

static void add_value(Arguments *arguments, const Option *option, char *value)
{
    GPtrArray *values = g_hash_table_lookup(arguments->values, option->name);
    if (!values) {
        values = g_ptr_array_new();
        g_hash_table_insert(arguments->values, (char *)option->name, values);
    }
    g_ptr_array_add(values, value);
}

/* Reads from argv[1]. A command with subcommands stops at its first operand, and leaves optind
 * there. For any other, options and operands may come in any order. */
static bool parse(const Command *top, Arguments *arguments, int argc, char **argv, GError **error)
{
    const Command *command = arguments->command;
    g_autoptr(GArray) table = options_of(top, command);
    const Option *options = (Option *)table->data;
    g_autofree struct option *names = g_new0(struct option, table->len + 1);
    g_autoptr(GString) letters = g_string_new(command->subcommands ? "+:" : "-:");
    for (int i = 0; options[i].name; i++) {
        names[i] =
            (struct option){ options[i].name, options[i].value != NULL, NULL, FIRST_OPTION + i };
        if (options[i].letter)
            g_string_append_printf(letters, options[i].value ? "%c:" : "%c", options[i].letter);
    }

    optind = 0;
    for (int code; (code = getopt_long(argc, argv, letters->str, names, NULL)) != -1;) {
        if (code == '?' || code == ':')
            return refuse_option(command, options, argv[optind - 1], error);
        if (code == OPERAND)
            g_ptr_array_add(arguments->operands, optarg);
        else
            add_value(arguments, find_option(options, code), optarg);
    }
    while (!command->subcommands && optind < argc)
        g_ptr_array_add(arguments->operands, argv[optind++]);
    return true;
}

/* Finds the subcommand whose name `words` begins with, and counts that name's words. */
static bool find_subcommand(const Command *top, char **words, const Command **ret, int *ret_words,
                            GError **error)
{
    g_autofree char *see_help = g_strdup_printf("see \"%s --help\"", g_get_prgname());
    if (!words[0])
        return fail_usage(error, "no command given" HINT "%s", see_help);

    g_autofree char *pair = g_strjoin(" ", words[0], words[1], NULL);
    g_autofree char *group = g_strconcat(words[0], " ", NULL);
    Guess guesses[] = { { .typed = words[0] }, { .typed = pair } };
    bool is_group = false;
    for (const Command *const *sub = top->subcommands; *sub; sub++) {
        bool is_pair = strchr((*sub)->name, ' ') && words[1];
        if (g_str_equal((*sub)->name, guesses[is_pair].typed)) {
            *ret = *sub;
            *ret_words = 1 + is_pair;
            return true;
        }
        guess_offer(&guesses[is_pair], (*sub)->name);
        is_group |= g_str_has_prefix((*sub)->name, group);
    }
    if (is_group && !words[1])
        return fail_usage(error, "\"%s\" is half a command" HINT "%s", words[0], see_help);

    const Guess *guess = &guesses[is_group || guesses[1].best];
    g_autofree char *hint = guess_hint(guess, "", see_help);
    return fail_usage(error, "unknown command \"%s\"" HINT "%s", guess->typed, hint);
}

static bool check_operands(const Arguments *arguments, GError **error)
{
    const Command *command = arguments->command;
    g_autofree char *title = title_of(command);
    g_auto(GStrv) names = g_strsplit(command->operands ? command->operands : "", " ", -1);
    size_t wanted = g_strv_length(names);
    size_t given = arguments->operands->len;

    if (given > wanted)
        return fail_usage(error, "unexpected argument \"%s\"" HINT "see \"%s --help\"",
                          cli_operand(arguments, wanted), title);
    for (size_t i = 0; i < wanted; i++)
        if (i >= given || !*cli_operand(arguments, i))
            return fail_usage(error, "%s is missing" HINT "run \"%s %s\", or see \"%s --help\"",
                              names[i], title, command->operands, title);
    return true;
}

static int dispatch(const Command *top, Arguments *arguments, int argc, char **argv, GError **error)
{
    if (!parse(top, arguments, argc, argv, error))
        return EXIT_USAGE;
    if (cli_flag(arguments, "help")) {
        print_help(top, arguments->command);
        return EXIT_SUCCESS;
    }
    if (cli_flag(arguments, "version")) {
        printf("%s %s\n", g_get_prgname(), HACFS_VERSION);
        return EXIT_SUCCESS;
    }
    if (arguments->command->subcommands) {
        int words;
        if (!find_subcommand(top, argv + optind, &arguments->command, &words, error))
            return EXIT_USAGE;
        int last_word = optind + words - 1;
        return dispatch(top, arguments, argc - last_word, argv + last_word, error);
    }
    if (!check_operands(arguments, error))
        return EXIT_USAGE;
    return arguments->command->run(arguments, error);
}

/* Otherwise a socket or a data file could get the number of a closed stream, and its output. */
static void open_standard_streams(void)
{
    int fd;
    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        close(fd);
}

int cli_main(const char *program, const Command *command, int argc, char **argv)
{
    open_standard_streams();
    signal(SIGCHLD, SIG_DFL); /* A parent that ignores it would hide our children's statuses. */
    g_set_prgname(program);
    log_hold();

    g_autoptr(GPtrArray) operands = g_ptr_array_new();
    g_autoptr(GHashTable) values =
        g_hash_table_new_full(g_str_hash, g_str_equal, NULL, (GDestroyNotify)g_ptr_array_unref);
    Arguments arguments = { command, operands, values };
    g_autoptr(GError) error = NULL;
    int status = dispatch(command, &arguments, argc, argv, &error);

    if (!error && fflush(stdout) != 0)
        (void)fail(&error, "cannot write the output: %s" HINT "send it somewhere else",
                   g_strerror(errno));
    return error ? problem_report(error) : status;
}
