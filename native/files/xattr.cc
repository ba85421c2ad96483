#include "files/xattr.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <array>
#include <atomic>

#include "common/fd.h"

namespace overmount {
namespace {

// Asks for the size, then the bytes, and again if they grew in between. Returns false with errno set.
template <typename Call>
bool Fetch(std::string& out, Call call) {
  for (;;) {
    ssize_t size = call(nullptr, 0);
    if (size <= 0) {
      out.clear();
      return size == 0;
    }
    out.resize(size);
    size = call(out.data(), out.size());
    if (size >= 0) {
      out.resize(size);
      return true;
    }
    if (errno != ERANGE) return false;
  }
}

// Most files have no xattr, and listxattrat (Linux 6.13) says so without a walk through /proc.
bool HasNone(int directory, const char* name) {
  constexpr long kListxattrat = 465;
  static std::atomic<bool> works{true};
  if (!works) return false;
  const long size = syscall(kListxattrat, directory, name, AT_SYMLINK_NOFOLLOW, nullptr, 0);
  if (size < 0 && (errno == ENOSYS || errno == EPERM)) works = false;
  return size == 0;
}

}  // namespace

Xattrs::Xattrs(int directory, const char* name)
    : path_(ProcPath(directory) + "/" + name), directory_(directory), name_(name) {}

std::vector<std::string> Xattrs::List() const {
  if (name_ != nullptr && HasNone(directory_, name_)) return {};
  std::string joined;
  const bool listed = Fetch(joined, [this](char* buffer, size_t size) {
    return fd_ >= 0 ? flistxattr(fd_, buffer, size) : llistxattr(path_.c_str(), buffer, size);
  });
  if (!listed && errno == ENOTSUP) return {};
  if (!listed) Check(-1, "listxattr", path_.c_str());
  std::vector<std::string> names;
  for (size_t at = 0; at < joined.size(); at += names.back().size() + 1) names.emplace_back(&joined[at]);
  return names;
}

std::optional<std::string> Xattrs::Get(const char* name) const {
  std::string value;
  const bool found = Fetch(value, [this, name](char* buffer, size_t size) {
    return fd_ >= 0 ? fgetxattr(fd_, name, buffer, size) : lgetxattr(path_.c_str(), name, buffer, size);
  });
  if (found) return value;
  const int code = errno;
  if (code == ENODATA) return std::nullopt;
  throw SysError(code, "getxattr", path_, name);
}

// overlayfs refuses to change an ACL while the file is in a lower filesystem that cannot, such as EROFS.
// Setting the access time to what it is copies the file up. Returns false with errno as it was.
bool Xattrs::CopyUpForAcl(const char* name) const {
  if (errno != EOPNOTSUPP || std::string_view(name).rfind("system.posix_acl_", 0) != 0) return false;
  struct stat info {};
  bool done = (fd_ >= 0 ? fstat(fd_, &info) : lstat(path_.c_str(), &info)) == 0 && !S_ISLNK(info.st_mode);
  const std::array<timespec, 2> times{info.st_atim, timespec{0, UTIME_OMIT}};
  done = done && (fd_ >= 0 ? futimens(fd_, times.data())
                           : utimensat(AT_FDCWD, path_.c_str(), times.data(), AT_SYMLINK_NOFOLLOW)) == 0;
  errno = EOPNOTSUPP;
  return done;
}

void Xattrs::Set(const char* name, std::string_view value) const {
  const auto set = [&] {
    return fd_ >= 0 ? fsetxattr(fd_, name, value.data(), value.size(), 0)
                    : lsetxattr(path_.c_str(), name, value.data(), value.size(), 0);
  };
  int result = set();
  if (result < 0 && CopyUpForAcl(name)) result = set();
  const int code = errno;
  if (result < 0) throw SysError(code, "setxattr", path_, name);
}

void Xattrs::Remove(const char* name) const {
  const auto remove = [&] { return fd_ >= 0 ? fremovexattr(fd_, name) : lremovexattr(path_.c_str(), name); };
  int result = remove();
  if (result < 0 && CopyUpForAcl(name)) result = remove();
  const int code = errno;
  if (result < 0 && code != ENODATA) throw SysError(code, "removexattr", path_, name);
}

}  // namespace overmount
