/* SPDX-License-Identifier: GPL-2.0 */
/* Strings, UUIDs and the kernel's printf(). The log goes to the trace. */
#ifndef SIM_TEXT_H
#define SIM_TEXT_H

int sim_vsnprintf(char *to, size_t size, const char *format, va_list args);
__printf(3, 4) int sim_snprintf(char *to, size_t size, const char *format, ...);
int vscnprintf(char *to, size_t size, const char *format, va_list args);
__printf(3, 4) int scnprintf(char *to, size_t size, const char *format, ...);
__printf(2, 3) char *kasprintf(gfp_t gfp, const char *format, ...);
ssize_t sim_strscpy(char *to, const char *from, size_t size);
size_t sim_strlcat(char *to, const char *from, size_t size);
void *memchr_inv(const void *memory, int byte, size_t size);
void memcpy_and_pad(void *to, size_t size, const void *from, size_t length, int pad);
void memset32(u32 *to, u32 value, size_t count);
void memset64(u64 *to, u64 value, size_t count);
char *bin2hex(char *to, const void *from, size_t size);

#define vsnprintf			sim_vsnprintf
#define snprintf			sim_snprintf
#define strlcat				sim_strlcat
#define SIM_STRSCPY(to, from, size, ...) sim_strscpy(to, from, size)
#define strscpy(to, ...)		SIM_STRSCPY(to, __VA_ARGS__, sizeof(to))
#define sysfs_emit_at(buf, at, ...)	scnprintf((buf) + (at), PAGE_SIZE - (at), __VA_ARGS__)
#define sysfs_emit(buf, ...)		sysfs_emit_at(buf, 0, __VA_ARGS__)
#define str_has_prefix(text, prefix)	(strncmp(text, prefix, strlen(prefix)) ? 0 : strlen(prefix))
#define isascii(c)			((u8)(c) < 0x80)
#define isgraph(c)			((u8)((c) - '!') <= '~' - '!')
#define isdigit(c)			((u8)((c) - '0') < 10)

#define pr_err			sim_trace
#define pr_warn			sim_trace
#define pr_notice		sim_trace
#define pr_info			sim_trace
#define pr_err_ratelimited	sim_trace
#define pr_warn_ratelimited	sim_trace
#define pr_info_ratelimited	sim_trace

#define UUID_SIZE		16
#define UUID_STRING_LEN		36

typedef struct {
	u8 b[UUID_SIZE];
} uuid_t;

/* libuuid, which the offline tools need, has a function of this name. */
#define uuid_parse		sim_uuid_parse
int uuid_parse(const char *text, uuid_t *uuid);
void generate_random_uuid(u8 *uuid);

#define uuid_gen(uuid)		generate_random_uuid((uuid)->b)
#define uuid_is_valid(text)	(!uuid_parse(text, &(uuid_t){}))
#define uuid_equal(one, other)	(!memcmp(one, other, UUID_SIZE))
#define uuid_is_null(uuid)	(!memchr_inv(uuid, 0, UUID_SIZE))
#define import_uuid(to, from)	memcpy(to, from, UUID_SIZE)
#define export_uuid		import_uuid
#define uuid_copy		import_uuid

#endif
