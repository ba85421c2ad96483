// Starts programs. Node forks, which takes longer the more memory the process has, and slows its next write
// to each page.
#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

void Require(int code, const std::string& path = {}) {
  if (code != 0) throw SysError(code, "spawn", path);
}

// A list of C strings that ends in a null pointer.
class Words {
 public:
  explicit Words(const Napi::Value& value) {
    const Napi::Array array = AsArray(value);
    for (uint32_t at = 0; at < array.Length(); at++) words_.push_back(AsName(array.Get(at)));
    for (std::string& word : words_) pointers_.push_back(word.data());
    pointers_.push_back(nullptr);
  }
  [[nodiscard]] char* const* get() const { return pointers_.data(); }

 private:
  std::vector<std::string> words_;
  std::vector<char*> pointers_;
};

Napi::Value Spawn(const Napi::CallbackInfo& info) {
  const std::string path = AsName(info[0]);
  const Words argv(info[1]);
  const Words environment(info[2]);
  const std::vector<HandlePtr> files = AsHandles(info[3]);
  const int count = static_cast<int>(files.size());

  posix_spawn_file_actions_t actions;
  Require(posix_spawn_file_actions_init(&actions));
  const std::shared_ptr<void> free_actions(&actions, posix_spawn_file_actions_destroy);
  // Copies above the child's numbers, so that no dup2 overwrites the source of a later one.
  std::vector<Fd> copies;
  for (int number = 0; number < count; number++) {
    copies.emplace_back(Check(fcntl(files[number]->fd.get(), F_DUPFD_CLOEXEC, count), "dup"));
    Require(posix_spawn_file_actions_adddup2(&actions, copies.back().get(), number));
  }

  posix_spawnattr_t attributes;
  Require(posix_spawnattr_init(&attributes));
  const std::shared_ptr<void> free_attributes(&attributes, posix_spawnattr_destroy);
  sigset_t signals;
  sigfillset(&signals);
  Require(posix_spawnattr_setsigdefault(&attributes, &signals));
  sigemptyset(&signals);
  Require(posix_spawnattr_setsigmask(&attributes, &signals));
  Require(posix_spawnattr_setflags(&attributes,
                                   POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK));

  pid_t pid = 0;
  Require(posix_spawn(&pid, path.c_str(), &actions, &attributes, argv.get(), environment.get()), path);
  return Napi::Number::New(info.Env(), pid);
}

// Leaves the child a zombie, so that its ID is not reused before JavaScript knows that it has exited.
Napi::Value AwaitExit(const Napi::CallbackInfo& info) {
  constexpr long kPidfdOpen = 434;
  Jobs& jobs = Jobs::Of(info.Env());
  return jobs.Run(info.Env(), [pid = AsInt(info[0]), &stopping = jobs.stopping()] {
    // Without a pidfd, before Linux 5.3 or under seccomp, poll only sleeps.
    const Fd process(static_cast<int>(syscall(kPidfdOpen, pid, 0)));
    pollfd ending{process.get(), POLLIN, 0};
    while (!stopping) {
      siginfo_t child{};
      Check(waitid(P_PID, pid, &child, WEXITED | WNOHANG | WNOWAIT), "wait");
      if (child.si_pid != 0) break;
      poll(&ending, 1, process ? 100 : 5);
    }
    return Result();
  });
}

Napi::Value Reap(const Napi::CallbackInfo& info) {
  siginfo_t child{};
  Check(waitid(P_PID, AsInt(info[0]), &child, WEXITED | WNOHANG), "wait");
  return Napi::Number::New(info.Env(), child.si_code == CLD_EXITED ? child.si_status : -child.si_status);
}

}  // namespace

void ExportSpawn(Napi::Object exports) {
  Export(exports, "spawn", Spawn);
  Export(exports, "awaitExit", AwaitExit);
  Export(exports, "reap", Reap);
}

}  // namespace overmount
