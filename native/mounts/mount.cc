// mount(2), umount2 and the descriptor-based mount API. All of them can block, so all are jobs.
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/syscall.h>

#include <array>
#include <optional>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

// The ABI of Linux 5.2, and of 5.12 for mount_setattr. musl lacks it, and glibc has it only from 2.36.
constexpr long kOpenTree = 428, kMoveMount = 429, kFsopen = 430, kFsconfig = 431, kFsmount = 432;
constexpr long kMountSetattr = 442;
constexpr unsigned kClone = 1, kCloseOnExec = 1, kFromEmptyPath = 0x04, kToSymlinks = 0x10;
constexpr unsigned kSetFlag = 0, kSetString = 1, kCreate = 6;
constexpr uint64_t kIdMapped = 0x100000;
struct MountAttributes {
  uint64_t set, clear, propagation, user_namespace;
};

const char* OrNull(const std::string& text) { return text.empty() ? nullptr : text.c_str(); }

Napi::Value Mount(const Napi::CallbackInfo& info) {
  auto work = [source = AsName(info[0]), target = AsName(info[1]), type = AsName(info[2]),
               flags = AsInteger(info[3], UINT32_MAX), data = AsName(info[4]),
               cwd = AsName(info[5])]() -> Result {
    if (!cwd.empty()) {
      // This thread ends with the job, so a working directory of its own disturbs nobody.
      Check(unshare(CLONE_FS), "unshare");
      Check(chdir(cwd.c_str()), "chdir", cwd.c_str());
    }
    Check(mount(OrNull(source), target.c_str(), OrNull(type), flags, OrNull(data)), "mount", target.c_str());
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

Napi::Value Unmount(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [target = AsName(info[0]), flags = AsInt(info[1])]() -> Result {
    Check(umount2(target.c_str(), flags), "umount2", target.c_str());
    return nullptr;
  });
}

// A filesystem context. After a failure, the kernel's error messages are read from its descriptor.
class Context {
 public:
  explicit Context(const std::string& type)
      : fd_(static_cast<int>(Check(syscall(kFsopen, type.c_str(), kCloseOnExec), "fsopen"))) {}

  void Set(const std::string& key, const std::optional<std::string>& value) const {
    Explain(syscall(kFsconfig, fd_.get(), value ? kSetString : kSetFlag, key.c_str(),
                    value ? value->c_str() : nullptr, 0),
            "fsconfig", key);
  }

  [[nodiscard]] Fd Mount(unsigned attributes) const {
    Explain(syscall(kFsconfig, fd_.get(), kCreate, nullptr, nullptr, 0), "fsconfig", "");
    const long mounted = syscall(kFsmount, fd_.get(), kCloseOnExec, attributes);
    Explain(mounted, "fsmount", "");
    return Fd(static_cast<int>(mounted));
  }

 private:
  void Explain(long result, const char* call, const std::string& key) const {
    if (result >= 0) return;
    const int code = errno;
    std::string log;
    std::array<char, 1024> line;
    // Each read gives one message, after a letter for its severity and a space.
    for (ssize_t size = 0; (size = read(fd_.get(), line.data(), line.size())) > 2;) {
      if (line[size - 1] == '\n') size--;
      log.append(log.empty() ? "" : "; ").append(&line[2], size - 2);
    }
    throw SysError(code, call, key, log);
  }

  Fd fd_;
};

Napi::Value MountFilesystem(const Napi::CallbackInfo& info) {
  const Napi::Array pairs = AsArray(info[1]);
  std::vector<std::pair<std::string, std::optional<std::string>>> parameters;
  for (uint32_t index = 0; index < pairs.Length(); index++) {
    const Napi::Array pair = AsArray(pairs.Get(index));
    const Napi::Value value = pair.Get(1U);
    parameters.emplace_back(AsName(pair.Get(0U)),
                            value.IsUndefined() ? std::nullopt : std::optional(AsName(value)));
  }
  auto work = [type = AsName(info[0]), parameters = std::move(parameters), attributes = AsInt(info[2]),
               target = AsName(info[3])]() -> Result {
    const Context context(type);
    for (const auto& [key, value] : parameters) context.Set(key, value);
    Fd mounted = context.Mount(attributes);
    if (target.empty()) return HandleResult(std::move(mounted));
    Check(syscall(kMoveMount, mounted.get(), "", AT_FDCWD, target.c_str(), kFromEmptyPath | kToSymlinks),
          "move_mount", target.c_str());
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

Napi::Value Bind(const Napi::CallbackInfo& info) {
  auto work = [source = AsName(info[0]), target = AsName(info[1]), set = AsInteger(info[2], UINT32_MAX),
               maps = info[3].IsUndefined() ? nullptr : AsHandle(info[3])]() -> Result {
    const Fd tree(static_cast<int>(Check(syscall(kOpenTree, AT_FDCWD, source.c_str(), kClone | O_CLOEXEC),
                                         "open_tree", source.c_str())));
    MountAttributes attributes{set, 0, 0, 0};
    if (maps) attributes = {set | kIdMapped, 0, 0, static_cast<uint64_t>(maps->fd.get())};
    Check(syscall(kMountSetattr, tree.get(), "", AT_EMPTY_PATH, &attributes, sizeof attributes),
          "mount_setattr", source.c_str());
    Check(syscall(kMoveMount, tree.get(), "", AT_FDCWD, target.c_str(), kFromEmptyPath), "move_mount",
          target.c_str());
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

}  // namespace

void ExportMounts(Napi::Object exports) {
  Export(exports, "mount", Mount);
  Export(exports, "unmount", Unmount);
  Export(exports, "mountFilesystem", MountFilesystem);
  Export(exports, "bind", Bind);
}

}  // namespace overmount
