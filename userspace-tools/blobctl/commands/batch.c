// SPDX-License-Identifier: GPL-2.0
/* batch: many commands in one process. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "script.h"
#include "file.h"

static int dispatch_with_json(int argc, char **argv)
{
	char **words = must(calloc(argc + 2, sizeof(*words)));
	int status;

	words[0] = "--json";
	memcpy(words + 1, argv, argc * sizeof(*words));
	status = dispatch(argc + 1, words);
	free(words);
	return status;
}

static int run_line(const struct script *script, bool json)
{
	/* A line may be pasted from a shell, with the program's name. */
	int skip = script->argc && !strcmp(script->argv[0], "blobctl");
	int argc = script->argc - skip;
	char **argv = script->argv + skip;

	if (!argc)
		return skip ? fail(STATUS_USAGE, "needs a command") : STATUS_OK;
	if (strstr(argv[0], "\033["))
		return fail(STATUS_USAGE, "holds a terminal's colour codes; save it as plain text");
	return json ? dispatch_with_json(argc, argv) : dispatch(argc, argv);
}

static int run_script(struct script *script, const char *name, const struct args *args)
{
	bool keep_going = opt_flag(args, "keep-going"), json = opt_flag(args, "json");
	int first_failure = STATUS_OK;

	while (!script->ended && (!first_failure || keep_going)) {
		const char *why = script_next(script);
		int status;

		set_error_place(name, script->line);
		status = why ? fail(STATUS_USAGE, "%s", why) : run_line(script, json);
		end_report(json, status);
		first_failure = first_failure ?: status;
	}
	set_error_place(NULL, 0);
	return first_failure;
}

static int run_batch(const struct args *args)
{
	static bool running;
	const char *path = args->argv[0];
	bool piped = !strcmp(path, "-");
	struct script script = {};
	struct stat st;
	int status;

	if (running)
		return fail(STATUS_USAGE, "batch: cannot run within a batch");
	if (!piped && !stat(path, &st) && S_ISDIR(st.st_mode))
		return fail_errno(EISDIR, "%s", path);
	script.file = piped ? stdin : fopen(path, "re");
	if (!script.file)
		return fail_errno(errno, "%s", path);
	running = true;
	reserve_standard_input(piped);
	status = run_script(&script, piped ? "standard input" : path, args);
	reserve_standard_input(false);
	running = false;
	if (!piped)
		fclose(script.file);
	script_free(&script);
	return status;
}

COMMAND(run_batch, .name = "batch", .group = GROUP_OTHER, .usage = "FILE|-", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Run commands, one a line, in one process",
	.details = "Words are quoted as in a shell, # starts a comment, and nothing is expanded.\n"
		   "It stops at the first line that fails, names it, and exits with its status.\n"
		   "Earlier lines stay done. The file is UTF-8, or UTF-16 with a byte-order mark.\n"
		   "--json applies to every line.",
	.options = (const struct opt[]){
		{ "keep-going", NULL, "run the remaining lines after a failure", 'k' },
		{}
	},
	.example = "blobctl batch new-vms.txt");
