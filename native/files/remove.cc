#include "files/remove.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <vector>

#include "common/fd.h"
#include "files/scan.h"

namespace overmount {
namespace {

// Returns false for a directory that must be emptied first. rmdir looks for a mount before it looks for
// children, so a mount point fails here and is never opened.
bool RemoveShallow(int directory, const char* name) {
  if (unlinkat(directory, name, 0) == 0 || errno == ENOENT) return true;
  if (errno != EISDIR) Check(-1, "unlink", name);
  if (unlinkat(directory, name, AT_REMOVEDIR) == 0 || errno == ENOENT) return true;
  if (errno != ENOTEMPTY && errno != EEXIST) Check(-1, "rmdir", name);
  return false;
}

struct Level {
  std::string name;
  dev_t device;
  ino_t inode;
  std::vector<std::string> children;
};

Fd Enter(int directory, const std::string& name, std::vector<Level>& levels) {
  const int flags = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
  Fd fd(Check(openat(directory, name.c_str(), flags), "open", name.c_str()));
  struct stat info {};
  Check(fstat(fd.get(), &info), "stat", name.c_str());
  // A user who is not root cannot empty a read-only directory. If this fails, so will the next step.
  if ((info.st_mode & S_IRWXU) != S_IRWXU)
    chmod(ProcPath(fd.get()).c_str(), (info.st_mode & 07777) | S_IRWXU);
  levels.push_back({name, info.st_dev, info.st_ino, ListNames(fd.get())});
  return fd;
}

// Only one descriptor is held, so depth cannot exhaust them. The way back up is checked instead.
Fd Leave(int directory, const Level& parent) {
  Fd fd(Check(openat(directory, "..", O_PATH | O_DIRECTORY | O_CLOEXEC), "open", parent.name.c_str()));
  struct stat info {};
  Check(fstat(fd.get(), &info), "stat", parent.name.c_str());
  if (info.st_dev != parent.device || info.st_ino != parent.inode) {
    throw SysError(ESTALE, "rmdir", parent.name, "a directory was moved while it was being removed");
  }
  return fd;
}

}  // namespace

void RemoveTree(int directory, const char* name, const std::atomic<bool>& stopping) {
  if (RemoveShallow(directory, name)) return;
  std::vector<Level> levels;
  Fd here = Enter(directory, name, levels);
  while (levels.size() > 1 || !levels.back().children.empty()) {
    if (stopping) throw SysError(ECANCELED, "rmdir", name);
    if (levels.back().children.empty()) {
      const std::string emptied = std::move(levels.back().name);
      levels.pop_back();
      here = Leave(here.get(), levels.back());
      Check(unlinkat(here.get(), emptied.c_str(), AT_REMOVEDIR), "rmdir", emptied.c_str());
      continue;
    }
    const std::string child = std::move(levels.back().children.back());
    levels.back().children.pop_back();
    if (!RemoveShallow(here.get(), child.c_str())) here = Enter(here.get(), child, levels);
  }
  Check(unlinkat(directory, name, AT_REMOVEDIR), "rmdir", name);
}

}  // namespace overmount
