// Path resolution that cannot leave a root directory.
#pragma once

#include <sys/types.h>

#include <memory>
#include <string>

#include "common/fd.h"

namespace overmount {

// An open file or directory. JavaScript and running jobs share it, so closing it mid-job is safe.
struct Handle {
  Fd fd;
  bool walk = false;  // Resolve beneath it without openat2, even where that works.
};
using HandlePtr = std::shared_ptr<const Handle>;

enum class Symlinks { kFollow, kRefuse };

// Opens `path` as if `root` were "/". With O_NOFOLLOW, a symlink in last place is not followed.
Fd Resolve(const Handle& root, const std::string& path, int flags, mode_t mode, Symlinks symlinks);

// An O_PATH descriptor of a directory whose path holds no symlink.
Fd ResolveDirectory(const Handle& root, const std::string& path);

// Opens a regular file for reading. A device or FIFO swapped in for it is refused without being opened.
Fd OpenRegular(int directory, const char* name);

// Opens for reading, leaving the access time alone where the caller may.
Fd OpenQuietly(int directory, const char* name, int flags);

// Returns false, with errno set, if `name` is not a symlink.
bool ReadLink(int directory, const char* name, std::string& target);

bool HasOpenat2();

// Throws unless `name` is one component, and not "..".
void CheckComponent(const char* name);

}  // namespace overmount
