// Pipes and pseudo-terminals, for the standard streams of a child. Node makes only sockets.
#include <fcntl.h>
#include <sys/ioctl.h>
#include <termios.h>

#include "common/args.h"

namespace overmount {
namespace {

Napi::Value BoxPair(Napi::Env env, Fd first, Fd second) {
  Napi::Array pair = Napi::Array::New(env, 2);
  pair.Set(0U, HandleResult(std::move(first))(env));
  pair.Set(1U, HandleResult(std::move(second))(env));
  return pair;
}

Napi::Value CreatePipe(const Napi::CallbackInfo& info) {
  int ends[2];
  Check(pipe2(ends, O_CLOEXEC), "pipe");
  return BoxPair(info.Env(), Fd(ends[0]), Fd(ends[1]));
}

Napi::Value CreateTerminal(const Napi::CallbackInfo& info) {
  const char* path = "/dev/ptmx";
  constexpr int kFlags = O_RDWR | O_NOCTTY | O_CLOEXEC;
  Fd master(Check(open(path, kFlags | O_NONBLOCK), "open", path));
  int locked = 0;
  Check(ioctl(master.get(), TIOCSPTLCK, &locked), "ioctl", path);
  Fd slave(Check(ioctl(master.get(), TIOCGPTPEER, kFlags), "ioctl", path));
  termios settings{};
  Check(tcgetattr(slave.get(), &settings), "ioctl", path);
  cfmakeraw(&settings);
  Check(tcsetattr(slave.get(), TCSANOW, &settings), "ioctl", path);
  return BoxPair(info.Env(), std::move(master), std::move(slave));
}

Napi::Value ResizeTerminal(const Napi::CallbackInfo& info) {
  winsize size{};
  size.ws_col = static_cast<uint16_t>(AsInteger(info[1], UINT16_MAX));
  size.ws_row = static_cast<uint16_t>(AsInteger(info[2], UINT16_MAX));
  Check(ioctl(AsHandle(info[0])->fd.get(), TIOCSWINSZ, &size), "ioctl");
  return info.Env().Undefined();
}

Napi::Value Duplicate(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), Check(fcntl(AsHandle(info[0])->fd.get(), F_DUPFD_CLOEXEC, 3), "dup"));
}

}  // namespace

void ExportTerminals(Napi::Object exports) {
  Export(exports, "createPipe", CreatePipe);
  Export(exports, "createTerminal", CreateTerminal);
  Export(exports, "resizeTerminal", ResizeTerminal);
  Export(exports, "duplicate", Duplicate);
}

}  // namespace overmount
