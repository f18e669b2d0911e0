// SPDX-License-Identifier: GPL-2.0
/* manual: the COMMANDS section of the man page, from the same text as --help. */
#include <string.h>

#include "command.h"

static void print_roff(const char *text, size_t length)
{
	if (length && (*text == '.' || *text == '\''))
		fputs("\\&", stdout);
	for (; length--; text++) {
		if (*text == '\\')
			fputs("\\e", stdout);
		else if (*text == '-')
			fputs("\\-", stdout);
		else if (*text == '\'')
			fputs("\\(aq", stdout);
		else
			putchar(*text);
	}
}

static void print_piece(const char *before, const char *text, const char *after)
{
	fputs(before, stdout);
	print_roff(text, strlen(text));
	fputs(after, stdout);
}

/* Lines that start with a space keep their layout. */
static void print_lines(const char *text)
{
	while (*text) {
		size_t length = strcspn(text, "\n");
		bool verbatim = *text == ' ';

		fputs(verbatim ? ".nf\n" : "", stdout);
		print_roff(text, length);
		fputs(verbatim ? "\n.fi\n" : "\n", stdout);
		text += length + !!text[length];
	}
}

static void print_option(const struct opt *opt)
{
	puts(".TP");
	if (opt->letter)
		printf("\\fB\\-%c\\fR, ", opt->letter);
	print_piece("\\fB\\-\\-", opt->name, "\\fR");
	if (opt->value)
		print_piece(" \\fI", opt->value, "\\fR");
	putchar('\n');
	print_lines(opt->help);
}

static void print_command(const struct command *command)
{
	print_piece(".PP\n\\fB", command->name, "\\fR");
	if (command->usage)
		print_piece(" \\fI", command->usage, "\\fR");
	print_piece("\n.RS\n", command->summary, ".\n");
	print_lines(command->details ?: "");
	for (const struct opt *opt = command->options; opt && opt->name; opt++)
		print_option(opt);
	if (command->columns) {
		puts(".PP\nColumns:");
		for (const struct column *column = command->columns; column->key; column++)
			print_piece("", column->key, column[1].key ? ",\n" : ".\n");
	}
	puts(".PP\n.EX");
	print_lines(command->example ?: "");
	puts(".EE\n.RE");
}

static int run_manual(const struct args *args)
{
	enum group group = GROUP_HIDDEN;

	for (const struct command *command = commands; command && command->group != GROUP_HIDDEN;
	     command = command->next) {
		if (command->group != group)
			printf(".SS %s\n", group_titles[command->group]);
		group = command->group;
		print_command(command);
	}
	return STATUS_OK;
}

COMMAND(run_manual, .name = "manual", .group = GROUP_HIDDEN,
	.summary = "Print the commands in the form of a man page");
