// Creates the user namespace from which an ID-mapped mount takes its maps.
#include <fcntl.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

// The child's code. It shares our memory and its creator's errno, so it may only make raw system calls.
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

}  // namespace

void ExportIdMaps(Napi::Object exports) { Export(exports, "createUserNamespace", CreateUserNamespace); }

}  // namespace overmount
