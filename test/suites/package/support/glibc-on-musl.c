// What Node and Debian's libraries ask of glibc and musl lacks. With this they run on musl's loader and C library, so
// that the addon for musl can be tried where there is no Node for Alpine. The addon itself uses none of it.
#define _GNU_SOURCE
#include <ctype.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

char __libc_single_threaded = 0;
void* __libc_stack_end;
int __cpu_model[4];

const char* gnu_get_libc_version(void) { return "0.0"; }
int backtrace(void** frames, int count) { return 0; }
int __cpu_indicator_init(void) { return 0; }
int _dl_find_object(void* address, void* result) { return -1; }
int __cxa_thread_atexit_impl(void (*destroy)(void*), void* object, void* library) { return 0; }
int __register_atfork(void (*before)(void), void (*parent)(void), void (*child)(void)) {
  return pthread_atfork(before, parent, child);
}
#undef fcntl64
int fcntl64(int fd, int command, unsigned long argument) { return fcntl(fd, command, argument); }
void* __memset_chk(void* to, int byte, size_t size) { return memset(to, byte, size); }
// libstdc++'s ctype<char>::do_toupper, which reads a table from inside glibc's locale_t.
char _ZNKSt5ctypeIcE10do_toupperEc(void* self, char letter) { return toupper(letter); }

// These must be there, and are never called.
#define ABSENT(name) \
  void name(void) { abort(); }
ABSENT(backtrace_symbols)
ABSENT(getcontext)
ABSENT(makecontext)
ABSENT(setcontext)
ABSENT(__strftime_l)
ABSENT(arc4random)
ABSENT(__fprintf_chk)
ABSENT(__snprintf_chk)
ABSENT(__vsnprintf_chk)
