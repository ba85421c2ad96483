// Loop devices, for kernels and filesystems on which EROFS cannot read a file directly.
#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>

#include "args.h"
#include "jobs.h"

namespace overmount {
namespace {

// LOOP_CONFIGURE, from Linux 5.8: one call, so that no device is ever attached without clearing itself.
constexpr unsigned long kConfigure = 0x4C0A;
struct LoopConfig {
  uint32_t fd, block_size;
  loop_info64 info;
  uint64_t reserved[8];
};
constexpr int kMaxAttempts = 64;

Fd Attach(int file) {
  const char* control_path = "/dev/loop-control";
  const Fd control(Check(open(control_path, O_RDWR | O_CLOEXEC), "open", control_path));
  LoopConfig config{};
  config.fd = file;
  config.block_size = 512;
  config.info.lo_flags = LO_FLAGS_READ_ONLY | LO_FLAGS_AUTOCLEAR;
  for (int attempt = 1;; attempt++) {
    const int number = Check(ioctl(control.get(), LOOP_CTL_GET_FREE), "ioctl", control_path);
    const std::string path = "/dev/loop" + std::to_string(number);
    Fd device(Check(open(path.c_str(), O_RDONLY | O_CLOEXEC), "open", path.c_str()));
    if (ioctl(device.get(), kConfigure, &config) == 0) return device;
    // Another process may take the device between the two calls.
    if (errno != EBUSY || attempt == kMaxAttempts) Check(-1, "ioctl", path.c_str());
  }
}

Napi::Value AttachLoop(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [file = AsHandle(info[0])] {
    return HandleResult(Attach(file->fd.get()));
  });
}

}  // namespace

void ExportLoop(Napi::Object exports) { Export(exports, "attachLoop", AttachLoop); }

}  // namespace overmount
