// Bind mounts with attributes of their own, and the user namespaces that ID-mapped ones take their maps from.
#include <fcntl.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

#include "args.h"
#include "jobs.h"
#include "move_mount.h"

namespace overmount {
namespace {

// The ABI of Linux 5.12, stated here because glibc has it only from 2.36.
constexpr long kOpenTree = 428, kMountSetattr = 442;
constexpr unsigned kClone = 1;
constexpr uint64_t kIdMapped = 0x100000;
struct MountAttributes {
  uint64_t set, clear, propagation, user_namespace;
};

// It shares our memory and the errno of the thread that made it, so it makes bare system calls and no more.
__attribute__((no_sanitize("address", "undefined"))) int Idle(void* parent) {
  syscall(SYS_prctl, PR_SET_PDEATHSIG, SIGKILL);
  if (syscall(SYS_getppid) != *static_cast<pid_t*>(parent)) return 0;
  for (;;) syscall(SYS_ppoll, nullptr, 0, nullptr, nullptr, 0);
}

// A process with threads cannot make a user namespace, so a child does. It copies no memory and no
// descriptor, and sends no signal when it ends.
class Child {
 public:
  Child() : stack_(size_t{1} << 16) {
    sigset_t all;
    sigfillset(&all);
    // The child inherits this, and so runs none of Node's handlers. This thread ends with the job.
    pthread_sigmask(SIG_SETMASK, &all, nullptr);
    pid_ = Check(clone(Idle, stack_.data() + stack_.size(), CLONE_NEWUSER | CLONE_VM | CLONE_FILES, &parent_),
                 "clone");
  }
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child() {
    kill(pid_, SIGKILL);
    Retry([this] { return waitpid(pid_, nullptr, __WALL); });
  }

  [[nodiscard]] Fd Open(const char* name, int flags) const {
    const std::string path = "/proc/" + std::to_string(pid_) + "/" + name;
    return Fd(Check(open(path.c_str(), flags | O_CLOEXEC), "open", path.c_str()));
  }

 private:
  std::vector<char> stack_;
  pid_t parent_ = getpid();
  pid_t pid_ = 0;
};

void WriteMap(const Fd& file, const std::string& text) {
  Check(write(file.get(), text.data(), text.size()), "write", "an ID map");
}

Napi::Value CreateUserNamespace(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [uids = AsName(info[0]), gids = AsName(info[1])] {
    const Child child;
    WriteMap(child.Open("uid_map", O_WRONLY), uids);
    WriteMap(child.Open("gid_map", O_WRONLY), gids);
    return HandleResult(child.Open("ns/user", O_RDONLY));
  });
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

void ExportIdMaps(Napi::Object exports) {
  Export(exports, "createUserNamespace", CreateUserNamespace);
  Export(exports, "bind", Bind);
}

}  // namespace overmount
