// Tells which files of a filesystem are opened, by anyone, through fanotify.
#include <fcntl.h>
#include <sys/fanotify.h>

#include <array>
#include <climits>

#include "common/args.h"

namespace overmount {
namespace {

Napi::Value WatchOpens(const Napi::CallbackInfo& info) {
  const std::string path = AsName(info[0]);
  Fd watch(Check(fanotify_init(FAN_CLASS_NOTIF | FAN_CLOEXEC | FAN_NONBLOCK | FAN_UNLIMITED_QUEUE,
                               O_RDONLY | O_NONBLOCK | O_CLOEXEC),
                 "watch", path.c_str()));
  Check(fanotify_mark(watch.get(), FAN_MARK_ADD | FAN_MARK_FILESYSTEM, FAN_OPEN, AT_FDCWD, path.c_str()),
        "watch", path.c_str());
  return HandleResult(std::move(watch))(info.Env());
}

// Returns the paths of up to 64 events. Each event holds a descriptor, so few are read at a time.
Napi::Value TakeOpens(const Napi::CallbackInfo& info) {
  std::array<fanotify_event_metadata, 64> events;
  const ssize_t size = read(AsHandle(info[0])->fd.get(), events.data(), sizeof events);
  if (size < 0 && errno == EAGAIN) return info.Env().Undefined();
  std::vector<Fd> files;
  // Any other error means that one event's file could not be opened. The kernel has dropped that event.
  for (ssize_t at = 0; at < size / static_cast<ssize_t>(sizeof events[0]); at++)
    files.emplace_back(events[at].fd);
  Napi::Array paths = Napi::Array::New(info.Env());
  std::array<char, PATH_MAX> path;
  for (const Fd& file : files) {
    const ssize_t length = readlink(ProcPath(file.get()).c_str(), path.data(), path.size());
    if (length > 0) paths.Set(paths.Length(), ToBuffer(info.Env(), std::string(path.data(), length)));
  }
  return paths;
}

}  // namespace

void ExportOpenWatch(Napi::Object exports) {
  Export(exports, "watchOpens", WatchOpens);
  Export(exports, "takeOpens", TakeOpens);
}

}  // namespace overmount
