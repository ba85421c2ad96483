// Loop devices, for kernels and filesystems on which EROFS cannot read a file directly, and for files that
// this process serves through FUSE.
#include <fcntl.h>
#include <linux/loop.h>
#include <sched.h>
#include <sys/ioctl.h>

#include <thread>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

// LOOP_CONFIGURE, from Linux 5.8: one call, so that no device is ever attached without clearing itself.
constexpr unsigned long kConfigure = 0x4C0A;
struct LoopConfig {
  uint32_t fd, block_size;
  loop_info64 info;
  uint64_t reserved[8];
};
constexpr int kMaxFreeDevices = 64;

// Returns the ioctl's result.
int Configure(int device, int file) {
  LoopConfig config{};
  config.fd = file;
  config.block_size = 512;
  config.info.lo_flags = LO_FLAGS_READ_ONLY | LO_FLAGS_AUTOCLEAR;
  return ioctl(device, kConfigure, &config);
}

// `configure` returns 0 or an errno.
Fd Attach(const std::function<int(int device)>& configure) {
  const char* control_path = "/dev/loop-control";
  const Fd control(Check(open(control_path, O_RDWR | O_CLOEXEC), "open", control_path));
  for (int attempt = 1;; attempt++) {
    const int number = Check(ioctl(control.get(), LOOP_CTL_GET_FREE), "ioctl", control_path);
    const std::string path = "/dev/loop" + std::to_string(number);
    Fd device(Check(open(path.c_str(), O_RDONLY | O_CLOEXEC), "open", path.c_str()));
    const int code = configure(device.get());
    if (code == 0) return device;
    // Another process may take the device between the two calls.
    if (code != EBUSY || attempt == kMaxFreeDevices) throw SysError(code, "ioctl", path);
  }
}

Napi::Value AttachLoop(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [file = AsHandle(info[0])] {
    return HandleResult(
        Attach([&](int device) { return Configure(device, file->fd.get()) == 0 ? 0 : errno; }));
  });
}

// Opens a file and gives it to `call`, whose errno or 0 is the result. Both may wait, unkillably, for an
// answer from this very process's FUSE server. If the process is killed meanwhile, only the closing of
// /dev/fuse ends that wait. So they run on a thread whose own table of descriptors lacks `channel`.
int Apart(int channel, const std::string& path, const std::function<int(int file)>& call) {
  int code = 0;
  std::thread([&] {
    const bool apart = unshare(CLONE_FILES) == 0 && close(channel) == 0;
    const Fd file(apart ? open(path.c_str(), O_RDONLY | O_CLOEXEC) : -1);
    if (!file || call(file.get()) != 0) code = errno;
  }).join();
  return code;
}

Napi::Value AttachServedLoop(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [channel = AsHandle(info[0]), path = AsName(info[1])] {
    return HandleResult(Attach([&](int device) {
      return Apart(channel->fd.get(), path, [&](int file) { return Configure(device, file); });
    }));
  });
}

Napi::Value ChangeLoop(const Napi::CallbackInfo& info) {
  auto work = [channel = AsHandle(info[0]), path = AsName(info[1]), device = AsHandle(info[2])]() -> Result {
    const int code = Apart(channel->fd.get(), path,
                           [&](int file) { return ioctl(device->fd.get(), LOOP_CHANGE_FD, file); });
    if (code != 0) throw SysError(code, "ioctl", path);
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

}  // namespace

void ExportLoop(Napi::Object exports) {
  Export(exports, "attachLoop", AttachLoop);
  Export(exports, "attachServedLoop", AttachServedLoop);
  Export(exports, "changeLoop", ChangeLoop);
}

}  // namespace overmount
