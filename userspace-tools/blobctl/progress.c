// SPDX-License-Identifier: GPL-2.0
/* A one-line progress bar with the rate and the time left. */
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "blobctl.h"

#define REDRAW_SECONDS	0.2
#define BAR_CELLS	20
#define LONGEST_WAIT	(1000 * 3600.0)

double monotonic_seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

void progress_start(struct progress *progress, const char *label)
{
	double now = monotonic_seconds();

	*progress = (struct progress){
		.label = label, .terminal = isatty(STDERR_FILENO), .started = now, .updated = now,
	};
}

static struct short_text time_left(uint64_t bytes, double rate)
{
	struct short_text out = { "--:--" };
	unsigned int seconds;

	if (rate < 1 || bytes / rate > LONGEST_WAIT)
		return out;
	seconds = bytes / rate + 0.5;
	if (seconds >= 3600)
		sprintf(out.text, "%u:%02u:%02u", seconds / 3600, seconds / 60 % 60, seconds % 60);
	else
		sprintf(out.text, "%u:%02u", seconds / 60, seconds % 60);
	return out;
}

static void draw(const char *label, uint64_t done, uint64_t total, double rate)
{
	struct winsize window = {};
	char line[256], bar[BAR_CELLS + 1] = "";

	if (total) {
		double share = (double)done / total;

		memset(bar, '.', BAR_CELLS);
		memset(bar, '#', share * BAR_CELLS);
		snprintf(line, sizeof(line), "%s [%s] %3d%% %s/%s %s/s %s left", label, bar,
			 (int)(share * 100), human_size(done).text, human_size(total).text,
			 human_size(rate).text, time_left(total - done, rate).text);
	} else {
		snprintf(line, sizeof(line), "%s %s %s/s", label, human_size(done).text,
			 human_size(rate).text);
	}
	/* A line that wrapped could not be drawn over. */
	ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
	if (window.ws_col && window.ws_col <= sizeof(line))
		line[window.ws_col - 1] = '\0';
	fputc('\r', stderr);
	print_escaped(stderr, line);
	fputs("\033[K", stderr);
}

void progress_update(struct progress *progress, uint64_t done, uint64_t total)
{
	double now;

	if (!progress->terminal)
		return;
	now = monotonic_seconds();
	/* The rate counts from the first report, and afresh if the work starts over. */
	if (!progress->counted || done < progress->first) {
		progress->counted = true;
		progress->first = done;
		progress->started = now;
		progress->updated = now;
	}
	if (now - progress->updated < REDRAW_SECONDS)
		return;
	progress->updated = now;
	progress->drawn = true;
	draw(progress->label, total && done > total ? total : done, total,
	     (done - progress->first) / (now - progress->started));
}

void progress_end(struct progress *progress)
{
	if (progress->drawn)
		fputs("\r\033[K", stderr);
	progress->drawn = false;
}
