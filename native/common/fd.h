// Descriptors and failed system calls. Nothing here touches JavaScript, so any thread may use it.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <exception>
#include <string>
#include <string_view>
#include <utility>

namespace overmount {

// A failed call. `path` is raw bytes; `detail` is the kernel's or a library's own message, if it gave one.
struct SysError : std::exception {
  SysError(int code, const char* call, std::string path = {}, std::string detail = {})
      : code(code), call(call), path(std::move(path)), detail(std::move(detail)) {}
  [[nodiscard]] const char* what() const noexcept override { return call; }

  int code;
  const char* call;
  std::string path;
  std::string detail;
};

// Repeats a call that a signal interrupted.
template <typename Call>
auto Retry(Call call) {
  for (;;) {
    auto result = call();
    if (result >= 0 || errno != EINTR) return result;
  }
}

template <typename T>
T Check(T result, const char* call, const char* path = "") {
  if (result >= 0) return result;
  const int code = errno;
  throw SysError(code, call, path);
}

class Fd {
 public:
  Fd() = default;
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Fd& operator=(Fd&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  Fd(const Fd&) = delete;
  Fd& operator=(const Fd&) = delete;
  ~Fd() {
    if (fd_ >= 0) close(fd_);
  }

  [[nodiscard]] int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

  // For files that were written: NFS and FUSE report a failed write only here.
  void CloseChecked() {
    if (close(std::exchange(fd_, -1)) < 0 && errno != EINTR) throw SysError(errno, "close");
  }

 private:
  int fd_ = -1;
};

inline void WriteAll(int fd, std::string_view data, off_t offset) {
  while (!data.empty()) {
    const ssize_t count = Check(Retry([&] { return pwrite(fd, data.data(), data.size(), offset); }), "write");
    data.remove_prefix(count);
    offset += count;
  }
}

// Names an open descriptor, for the calls that have no *at form.
inline std::string ProcPath(int fd) { return "/proc/self/fd/" + std::to_string(fd); }

inline std::string JoinPath(const std::string& directory, const std::string& name) {
  return directory.empty() || name.empty() ? directory + name : directory + "/" + name;
}

}  // namespace overmount
