#include "files/scan.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <array>
#include <cstddef>

#include "common/args.h"
#include "common/jobs.h"
#include "common/wire.h"
#include "files/xattr.h"

namespace overmount {
namespace {

void WriteStat(WireWriter& out, const struct stat& info) {
  out.U32(info.st_mode);
  out.U32(info.st_uid);
  out.U32(info.st_gid);
  out.U32(static_cast<uint32_t>(info.st_nlink));
  out.U32(major(info.st_rdev));
  out.U32(minor(info.st_rdev));
  out.I64(info.st_size);
  out.I64(info.st_blocks);
  out.I64(static_cast<int64_t>(info.st_dev));
  out.I64(static_cast<int64_t>(info.st_ino));
  out.I64(info.st_mtim.tv_sec);
  out.U32(static_cast<uint32_t>(info.st_mtim.tv_nsec));
  out.I64(info.st_ctim.tv_sec);
  out.U32(static_cast<uint32_t>(info.st_ctim.tv_nsec));
}

std::vector<std::pair<std::string, std::string>> ReadXattrs(int directory, const char* name) {
  const Xattrs xattrs(directory, name);
  std::vector<std::string> keys = xattrs.List();
  std::sort(keys.begin(), keys.end());
  std::vector<std::pair<std::string, std::string>> found;
  for (const std::string& key : keys) {
    try {
      if (auto value = xattrs.Get(key.c_str())) found.emplace_back(key, std::move(*value));
    } catch (const SysError& error) {
      // An empty name marks an xattr that could not be read. That matters only if the caller goes on to use
      // this file.
      if (error.code != EACCES) throw;
      found.emplace_back("", "");
    }
  }
  return found;
}

// Appends the record that lib/sys/files/native-directory.ts decodes, or nothing for a name that is absent.
void Describe(WireWriter& out, int directory, const std::string& path, const std::string& name) {
  struct stat info {};
  try {
    Check(fstatat(directory, name.c_str(), &info, AT_SYMLINK_NOFOLLOW), "stat");
    std::string target;
    if (S_ISLNK(info.st_mode) && !ReadLink(directory, name.c_str(), target)) Check(-1, "readlink");
    const auto xattrs = ReadXattrs(directory, name.c_str());
    out.Bytes(name);
    WriteStat(out, info);
    out.Bytes(target);
    out.U32(static_cast<uint32_t>(xattrs.size()));
    for (const auto& [key, value] : xattrs) {
      out.Bytes(key);
      out.Bytes(value);
    }
  } catch (SysError& error) {
    if (error.code == ENOENT && access("/proc/self/fd", F_OK) == 0) return;
    if (error.code == ENOENT && info.st_mode == 0) return;
    if (error.code == ENOENT) error.detail = "/proc must be mounted";
    error.path = JoinPath(path, name);
    throw;
  }
}

Napi::Value Inspect(const Napi::CallbackInfo& info) {
  const HandlePtr root = AsHandle(info[0]);
  const std::string path = AsName(info[1]);
  const std::string name = AsName(info[2]);
  CheckComponent(name.c_str());
  WireWriter out;
  Describe(out, ResolveDirectory(*root, path).get(), path, name);
  return ToBuffer(info.Env(), out.Take());
}

Napi::Value Scan(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [root = AsHandle(info[0]), path = AsName(info[1])]() -> Result {
    const Fd directory = ResolveDirectory(*root, path);
    std::vector<std::string> names;
    try {
      names = ListNames(directory.get());
    } catch (SysError& error) {
      error.path = path;
      throw;
    }
    std::sort(names.begin(), names.end());  // JavaScript then has next to nothing left to sort.
    WireWriter out;
    for (const std::string& name : names) Describe(out, directory.get(), path, name);
    return [records = out.Take()](Napi::Env env) { return ToBuffer(env, records); };
  });
}

Napi::Value Extents(const Napi::CallbackInfo& info) {
  auto work = [root = AsHandle(info[0]), path = AsName(info[1]), name = AsName(info[2])]() -> Result {
    CheckComponent(name.c_str());
    const Fd file = OpenRegular(ResolveDirectory(*root, path).get(), name.c_str());
    WireWriter out;
    for (const Extent& extent : DataExtents(file.get())) {
      out.I64(extent.offset);
      out.I64(extent.length);
    }
    return [records = out.Take()](Napi::Env env) { return ToBuffer(env, records); };
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

}  // namespace

std::vector<std::string> ListNames(int directory) {
  const Fd fd = OpenQuietly(directory, ".", O_DIRECTORY);
  std::vector<std::string> names;
  static_assert(offsetof(dirent, d_name) == 19, "dirent must be what getdents64 gives");
  alignas(dirent) std::array<char, 32768> buffer;
  for (;;) {
    const long size = Check(
        Retry([&] { return syscall(SYS_getdents64, fd.get(), buffer.data(), buffer.size()); }), "readdir");
    if (size == 0) return names;
    for (long at = 0; at < size;) {
      const auto* entry = reinterpret_cast<const dirent*>(&buffer[at]);
      const std::string_view name = entry->d_name;
      if (name != "." && name != "..") names.emplace_back(name);
      at += entry->d_reclen;
    }
  }
}

std::vector<Extent> DataExtents(int fd) {
  std::vector<Extent> extents;
  for (off_t at = 0;;) {
    const off_t start = lseek(fd, at, SEEK_DATA);
    if (start < 0 && errno == ENXIO) return extents;
    at = Check(lseek(fd, Check(start, "lseek"), SEEK_HOLE), "lseek");
    extents.push_back({start, at - start});
  }
}

void ExportScan(Napi::Object exports) {
  Export(exports, "inspect", Inspect);
  Export(exports, "scan", Scan);
  Export(exports, "extents", Extents);
}

}  // namespace overmount
