#include "files/resolve.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>

#include <array>
#include <climits>
#include <cstdint>
#include <cstring>
#include <vector>

namespace overmount {
namespace {

// The openat2 ABI, stated here because headers from before Linux 5.6 lack it.
struct OpenHow {
  uint64_t flags, mode, resolve;
};
constexpr long kOpenat2 = 437;
constexpr uint64_t kNoMagicLinks = 0x02, kNoSymlinks = 0x04, kInRoot = 0x10;

constexpr int kMaxSymlinks = 40;  // The kernel's MAXSYMLINKS.
constexpr int kMaxAttempts = 16;

int Openat2(int root, const char* path, OpenHow how) {
  return Retry([&] { return static_cast<int>(syscall(kOpenat2, root, path, &how, sizeof how)); });
}

// Links such as /proc/1/root jump to an open file instead of naming one. Ordinary procfs links are relative.
bool IsMagicLink(int directory, const std::string& target) {
  struct statfs info {};
  if (target[0] != '/' && target.find(':') == std::string::npos) return false;
  return fstatfs(directory, &info) == 0 && info.f_type == PROC_SUPER_MAGIC;
}

// Resolves one component at a time. ".." returns to a descriptor that is still held instead of asking the
// kernel, so a directory that is moved away mid-walk cannot lead upward out of the root.
class Walk {
 public:
  Walk(int root, const std::string& path, Symlinks symlinks) : root_(root), path_(path), symlinks_(symlinks) {
    Prepend(path);
  }

  Fd Open(int flags, mode_t mode) {
    const bool exclusive = (flags & O_CREAT) != 0 && (flags & O_EXCL) != 0;
    const bool follow_last = (flags & O_NOFOLLOW) == 0 && !exclusive;
    while (!pending_.empty()) {
      const std::string name = std::move(pending_.back());
      pending_.pop_back();
      if (name == "..") {
        if (!trail_.empty()) trail_.pop_back();
      } else if (name == ".") {
        continue;
      } else if (!pending_.empty()) {
        Descend(name);
      } else if (!follow_last || !Follow(name)) {
        return OpenHere(name.c_str(), flags, mode);
      }
    }
    return OpenHere(".", flags, mode);
  }

 private:
  [[nodiscard]] int Here() const { return trail_.empty() ? root_ : trail_.back().get(); }

  Fd OpenHere(const char* name, int flags, mode_t mode) const {
    const int fd = Retry([&] { return openat(Here(), name, flags | O_NOFOLLOW, mode); });
    return Fd(Check(fd, "open", path_.c_str()));
  }

  void Prepend(const std::string& path) {
    if (path.back() == '/') pending_.emplace_back(".");  // What precedes it must be a directory.
    for (size_t end = path.size(); end > 0;) {
      const size_t slash = path.rfind('/', end - 1);
      const size_t start = slash == std::string::npos ? 0 : slash + 1;
      if (start < end) pending_.push_back(path.substr(start, end - start));
      end = start == 0 ? 0 : slash;
    }
    if (path.front() == '/') trail_.clear();
  }

  void Descend(const std::string& name) {
    Fd next(openat(Here(), name.c_str(), O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
    if (next) {
      // A path without ".." or symlinks never returns, so a deep one need not hold a descriptor per level.
      if (one_way_) trail_.clear();
      trail_.push_back(std::move(next));
      return;
    }
    const int code = errno;
    if (code != ENOTDIR || !Follow(name)) throw SysError(code, "open", path_);
  }

  bool Follow(const std::string& name) {
    std::string target;
    if (!ReadLink(Here(), name.c_str(), target)) return false;
    if (target.empty()) throw SysError(ENOENT, "open", path_);
    if (symlinks_ == Symlinks::kRefuse || ++followed_ > kMaxSymlinks || IsMagicLink(Here(), target)) {
      throw SysError(ELOOP, "open", path_);
    }
    Prepend(target);
    return true;
  }

  int root_;
  const std::string& path_;
  Symlinks symlinks_;
  bool one_way_ = symlinks_ == Symlinks::kRefuse && path_.find("..") == std::string::npos;
  std::vector<std::string> pending_;  // Last component first.
  std::vector<Fd> trail_;
  int followed_ = 0;
};

}  // namespace

bool HasOpenat2() {
  // Seccomp filters answer ENOSYS or EPERM; any failure of this call means the same.
  static const bool works = Fd(Openat2(AT_FDCWD, "/", {O_PATH | O_CLOEXEC, 0, kNoMagicLinks})).get() >= 0;
  return works;
}

Fd Resolve(const Handle& root, const std::string& path, int flags, mode_t mode, Symlinks symlinks) {
  const std::string name = path.empty() ? "." : path;
  flags |= O_CLOEXEC;
  if (!root.walk && name.size() < PATH_MAX && HasOpenat2()) {
    const OpenHow how{static_cast<uint64_t>(flags), (flags & O_CREAT) != 0 ? mode : 0,
                      kInRoot | (symlinks == Symlinks::kRefuse ? kNoSymlinks : kNoMagicLinks)};
    // A rename or mount anywhere on the machine fails ".." with EAGAIN. The walk cannot be starved that way.
    for (int attempt = 0; attempt < kMaxAttempts; attempt++) {
      Fd fd(Openat2(root.fd.get(), name.c_str(), how));
      if (fd) return fd;
      if (errno != EAGAIN) Check(-1, "open", name.c_str());
    }
  }
  return Walk(root.fd.get(), name, symlinks).Open(flags, mode);
}

Fd ResolveDirectory(const Handle& root, const std::string& path) {
  return Resolve(root, path, O_PATH | O_DIRECTORY, 0, Symlinks::kRefuse);
}

Fd OpenQuietly(int directory, const char* name, int flags) {
  flags |= O_RDONLY | O_CLOEXEC | O_NOCTTY;
  int fd = Retry([&] { return openat(directory, name, flags | O_NOATIME); });
  if (fd < 0 && errno == EPERM) fd = Retry([&] { return openat(directory, name, flags); });
  return Fd(Check(fd, "open", name));
}

Fd OpenRegular(int directory, const char* name) {
  const Fd pinned(Check(openat(directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC), "open", name));
  struct stat info {};
  Check(fstat(pinned.get(), &info), "stat", name);
  if (!S_ISREG(info.st_mode)) throw SysError(ESTALE, "open", name, "not a regular file");
  return OpenQuietly(AT_FDCWD, ProcPath(pinned.get()).c_str(), 0);
}

bool ReadLink(int directory, const char* name, std::string& target) {
  std::array<char, PATH_MAX> buffer;
  const ssize_t length = readlinkat(directory, name, buffer.data(), buffer.size());
  if (length < 0) return false;
  target.assign(buffer.data(), length);
  return true;
}

void CheckComponent(const char* name) {
  if (*name == '\0' || strchr(name, '/') != nullptr || strcmp(name, "..") == 0) {
    throw SysError(EINVAL, "open", name, "not a single name");
  }
}

}  // namespace overmount
