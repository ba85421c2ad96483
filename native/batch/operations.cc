#include "batch/operations.h"

#include <fcntl.h>

#include <algorithm>
#include <cstdio>
#include <cstring>

#include "files/remove.h"
#include "files/scan.h"
#include "files/xattr.h"

namespace overmount {
namespace {

// Returns the number of bytes copied. copy_file_range reflinks where it can. If it fails, this reads and
// writes.
size_t CopySome(int from, int to, off_t offset, size_t length) {
  loff_t in = offset;
  loff_t out = offset;
  const ssize_t copied = Retry([&] { return copy_file_range(from, &in, to, &out, length, 0); });
  if (copied > 0) return copied;
  std::string buffer(std::min<size_t>(length, size_t{1} << 20), '\0');
  buffer.resize(Check(Retry([&] { return pread(from, buffer.data(), buffer.size(), offset); }), "read"));
  if (buffer.empty()) throw SysError(ESTALE, "read", "", "the file is shorter than it was");
  WriteAll(to, buffer, offset);
  return buffer.size();
}

// A file that will be chowned is created private, so that its mode never applies to the wrong owner.
mode_t InitialMode(const Attributes& attributes) {
  static const uid_t uid = geteuid();
  static const gid_t gid = getegid();
  const bool foreign = attributes.Has(Attributes::kOwner) && (attributes.uid != uid || attributes.gid != gid);
  return foreign ? S_IRUSR | S_IWUSR : (attributes.mode & 0777) | (attributes.xattrs.empty() ? 0 : S_IWUSR);
}

void ClearXattrs(const Xattrs& xattrs) {
  for (const std::string& name : xattrs.List()) {
    try {
      xattrs.Remove(name.c_str());
    } catch (const SysError&) {
      // A security module's label, or a filesystem's own attribute, cannot be taken away.
      if (name.rfind("security.", 0) != 0 && name.rfind("system.", 0) != 0) throw;
    }
  }
}

}  // namespace

std::string Runner::PathOf(const Operation& operation) const {
  return JoinPath(batch_.places[operation.place].path, operation.verb == Verb::kAdjust ? "" : operation.name);
}

void Runner::Run(const Operation& operation) {
  try {
    if (!directory_ || place_ != operation.place) {
      const Place& place = batch_.places[operation.place];
      directory_ = ResolveDirectory(*place.root, place.path);
      place_ = operation.place;
    }
    Dispatch(operation, directory_.get());
  } catch (SysError& error) {
    error.path = PathOf(operation);
    throw;
  }
}

// Creates a name with `call`, which must fail with EEXIST if it is taken. The old file is then removed, never
// written to.
template <typename Call>
int Runner::Create(const Operation& operation, int directory, const char* call_name, Call call) {
  const int result = Retry(call);
  if (result >= 0 || errno != EEXIST || operation.replace == Replace::kNothing)
    return Check(result, call_name);
  if (operation.replace == Replace::kAnything) {
    RemoveTree(directory, operation.name, stopping_);
  } else if (unlinkat(directory, operation.name, 0) < 0) {
    if (errno != EISDIR || operation.replace != Replace::kShallow) Check(-1, "unlink");
    Check(unlinkat(directory, operation.name, AT_REMOVEDIR), "rmdir");
  }
  return Check(Retry(call), call_name);
}

Fd Runner::CreateFile(const Operation& operation, int directory) {
  return Fd(Create(operation, directory, "open", [&] {
    return openat(directory, operation.name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                  InitialMode(operation.attributes));
  }));
}

// A directory that is already there is kept, since another extraction may be filling it.
void Runner::MakeDirectory(const Operation& operation, int directory) {
  Create(operation, directory, "mkdir", [&] {
    if (mkdirat(directory, operation.name, operation.attributes.mode) == 0) return 0;
    if (errno != EEXIST || operation.replace == Replace::kNothing) return -1;
    struct stat info {};
    if (fstatat(directory, operation.name, &info, AT_SYMLINK_NOFOLLOW) == 0 && S_ISDIR(info.st_mode))
      return 0;
    errno = EEXIST;
    return -1;
  });
}

void Runner::Dispatch(const Operation& operation, int directory) {
  switch (operation.verb) {
    case Verb::kMkdir:
      return MakeDirectory(operation, directory);
    case Verb::kFile: {
      Fd file = CreateFile(operation, directory);
      WriteAll(file.get(), operation.data, 0);
      SetAttributes(operation, file.get());
      return file.CloseChecked();
    }
    case Verb::kOpen:
      open_file_ = CreateFile(operation, directory);
      return;
    case Verb::kWrite:
      return WriteAll(open_file_.get(), operation.data, operation.number);
    case Verb::kClose:
      Check(Retry([&] { return ftruncate(open_file_.get(), operation.number); }), "truncate");
      SetAttributes(operation, open_file_.get());
      return open_file_.CloseChecked();
    case Verb::kSymlink:
      Create(operation, directory, "symlink",
             [&] { return symlinkat(operation.data.data(), directory, operation.name); });
      return SetAttributesAt(operation, directory);
    case Verb::kNode:
      Create(operation, directory, "mknod",
             [&] { return mknodat(directory, operation.name, operation.type, operation.number); });
      return SetAttributesAt(operation, directory);
    case Verb::kRemove:
      return RemoveTree(directory, operation.name, stopping_);
    case Verb::kAdjust:
      return SetAttributes(operation, directory);
    default:
      return Transfer(operation, directory);
  }
}

void Runner::Transfer(const Operation& operation, int directory) {
  const Place& place = batch_.places[operation.from];
  const Fd from = ResolveDirectory(*place.root, place.path);
  const char* name = operation.data.data();
  if (operation.verb == Verb::kLink) {
    Create(operation, directory, "link",
           [&] { return linkat(from.get(), name, directory, operation.name, 0); });
  } else if (operation.verb == Verb::kRename) {
    Check(renameat(from.get(), name, directory, operation.name), "rename");
  } else {
    const Fd source = OpenRegular(from.get(), name);
    Fd file = CreateFile(operation, directory);
    Copy(source.get(), file.get());
    SetAttributes(operation, file.get());
    file.CloseChecked();
  }
}

void Runner::Copy(int from, int to) {
  constexpr off_t kStep = off_t{64} << 20;
  for (Extent extent : DataExtents(from)) {
    while (extent.length > 0) {
      if (stopping_) throw SysError(ECANCELED, "write");
      const auto copied =
          static_cast<off_t>(CopySome(from, to, extent.offset, std::min(extent.length, kStep)));
      extent = {extent.offset + copied, extent.length - copied};
    }
  }
  Check(ftruncate(to, Check(lseek(from, 0, SEEK_END), "lseek")), "truncate");
}

void Runner::SetXattrs(const Operation& operation, const Xattrs& xattrs) {
  if (operation.attributes.Has(Attributes::kClearXattrs)) ClearXattrs(xattrs);
  for (const Xattr& xattr : operation.attributes.xattrs) {
    try {
      xattrs.Set(xattr.name, xattr.value);
    } catch (SysError& error) {
      if (!operation.attributes.Has(Attributes::kTolerant)) throw;
      error.path = PathOf(operation);
      refusals_.push_back(error);
    }
  }
}

// The order matters: chown clears setuid bits and capabilities, and an ACL rewrites the mode.
// A directory comes as an O_PATH descriptor, which works even when its mode forbids reading it.
void Runner::SetAttributes(const Operation& operation, int fd) {
  const Attributes& wanted = operation.attributes;
  const bool by_path = operation.verb == Verb::kAdjust;
  struct stat now {};
  Check(fstat(fd, &now), "stat");
  const bool chown = wanted.Has(Attributes::kOwner) && (now.st_uid != wanted.uid || now.st_gid != wanted.gid);
  if (chown) Check(fchownat(fd, "", wanted.uid, wanted.gid, AT_EMPTY_PATH), "chown");
  const bool xattrs = wanted.Has(Attributes::kClearXattrs) || !wanted.xattrs.empty();
  if (xattrs) SetXattrs(operation, by_path ? Xattrs(fd, ".") : Xattrs(fd));
  if (wanted.Has(Attributes::kTimes)) {
    Check(by_path ? utimensat(fd, ".", wanted.times.data(), 0) : futimens(fd, wanted.times.data()), "utimes");
  }
  if (wanted.Has(Attributes::kMode) && (xattrs || (now.st_mode & 07777) != wanted.mode)) {
    Check(by_path ? chmod(ProcPath(fd).c_str(), wanted.mode) : fchmod(fd, wanted.mode), "chmod");
  }
}

// For symlinks, devices and FIFOs, which are never opened.
void Runner::SetAttributesAt(const Operation& operation, int directory) {
  const Attributes& wanted = operation.attributes;
  const char* name = operation.name;
  if (wanted.Has(Attributes::kOwner)) {
    Check(fchownat(directory, name, wanted.uid, wanted.gid, AT_SYMLINK_NOFOLLOW), "chown");
  }
  if (wanted.Has(Attributes::kClearXattrs) || !wanted.xattrs.empty())
    SetXattrs(operation, Xattrs(directory, name));
  if (wanted.Has(Attributes::kMode) && operation.verb == Verb::kNode) {
    // chmod always follows symlinks, so the node is pinned first, in case a link has taken its place.
    const Fd pinned(Check(openat(directory, name, O_PATH | O_NOFOLLOW | O_CLOEXEC), "open"));
    struct stat now {};
    Check(fstat(pinned.get(), &now), "stat");
    if ((now.st_mode & S_IFMT) != operation.type)
      throw SysError(ESTALE, "chmod", "", "the node was replaced");
    Check(chmod(ProcPath(pinned.get()).c_str(), wanted.mode), "chmod");
  }
  if (wanted.Has(Attributes::kTimes)) {
    Check(utimensat(directory, name, wanted.times.data(), AT_SYMLINK_NOFOLLOW), "utimes");
  }
}

}  // namespace overmount
