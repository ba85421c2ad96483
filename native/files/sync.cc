// Ways to put trees on the disk. lib/sys/io/sync.ts chooses among them.
#include <dirent.h>
#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <array>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

bool IsBtrfs(int fd) {
  struct statfs info {};
  Check(fstatfs(fd, &info), "statfs");
  return static_cast<uint32_t>(info.f_type) == BTRFS_SUPER_MAGIC;
}

struct stat Stat(int directory, const char* name) {
  struct stat info {};
  Check(fstatat(directory, name, &info, AT_SYMLINK_NOFOLLOW), "stat", name);
  return info;
}

// Some directories beneath a root. A running container may be changing them, so no symlink is followed.
class Trees {
 public:
  // Gets a DT_ type, and a name in an open directory. A directory comes as "." in itself.
  using Visitor = std::function<void(int type, int directory, const char* name)>;

  explicit Trees(const Napi::CallbackInfo& info)
      : root_(AsHandle(info[0])), stopping_(&Jobs::Of(info.Env()).stopping()) {
    const Napi::Array paths = AsArray(info[1]);
    for (uint32_t at = 0; at < paths.Length(); at++) paths_.push_back(AsName(paths.Get(at)));
  }

  // Only one directory is open at a time, so depth cannot exhaust descriptors or the stack. `enough` is
  // asked before each.
  void Walk(const Visitor& visit, const std::function<bool()>& enough = nullptr) const {
    const dev_t device = Stat(root_->fd.get(), ".").st_dev;
    for (std::vector<std::string> waiting = paths_; !waiting.empty() && !(enough && enough());) {
      const std::string path = std::move(waiting.back());
      waiting.pop_back();
      const Fd directory = ResolveDirectory(*root_, path);
      // Another filesystem is mounted here. On btrfs, each subvolume has a device number of its own.
      if (Stat(directory.get(), ".").st_dev != device && !IsBtrfs(directory.get())) continue;
      List(directory.get(), [&](int type, int parent, const char* name) {
        if (type == DT_DIR) return waiting.push_back(JoinPath(path, name));
        VisitAt(path, name, [&] { visit(type, parent, name); });
      });
      VisitAt(path, "", [&] { visit(DT_DIR, directory.get(), "."); });
    }
  }

 private:
  template <typename Body>
  static void VisitAt(const std::string& path, const char* name, Body body) {
    try {
      body();
    } catch (SysError& error) {
      error.path = JoinPath(path, name);
      throw;
    }
  }

  void List(int directory, const Visitor& visit) const {
    const Fd readable = OpenQuietly(directory, ".", O_DIRECTORY);
    const std::unique_ptr<DIR, int (*)(DIR*)> stream(
        fdopendir(Check(fcntl(readable.get(), F_DUPFD_CLOEXEC, 0), "dup")), closedir);
    if (!stream) Check(-1, "opendir");
    for (;;) {
      if (*stopping_) throw SysError(ECANCELED, "fsync");
      errno = 0;
      const dirent* entry =
          readdir(stream.get());  // NOLINT(concurrency-mt-unsafe): the stream is not shared.
      if (entry == nullptr && errno != 0) Check(-1, "readdir");
      if (entry == nullptr) return;
      const std::string_view name = entry->d_name;
      if (name == "." || name == "..") continue;
      const bool typed = entry->d_type != DT_UNKNOWN;
      const unsigned type = typed ? entry->d_type : IFTODT(Stat(directory, entry->d_name).st_mode);
      visit(static_cast<int>(type), directory, entry->d_name);
    }
  }

  HandlePtr root_;
  const std::atomic<bool>* stopping_;
  std::vector<std::string> paths_;
};

void Sync(int fd) {
  Check(Retry([&] { return fsync(fd); }), "fsync");
}

void WriteBack(int fd, unsigned flags) {
  Check(Retry([&] { return sync_file_range(fd, 0, 0, flags); }), "fsync");
}

Napi::Value SyncFilesystem(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [file = AsHandle(info[0])]() -> Result {
    Check(syncfs(file->fd.get()), "syncfs");
    return nullptr;
  });
}

Napi::Value CountTrees(const Napi::CallbackInfo& info) {
  Trees all(info);
  const auto most = static_cast<double>(AsInteger(info[2], kMaxSafeInteger));
  return Jobs::Of(info.Env()).Run(info.Env(), [trees = std::move(all), most]() -> Result {
    double ordinary = 0;
    double special = 0;
    trees.Walk([&](int type, int, const char*) { (type == DT_REG || type == DT_DIR ? ordinary : special)++; },
               [&] { return ordinary > most; });
    return [=](Napi::Env env) {
      Napi::Object counts = Napi::Object::New(env);
      counts.Set("ordinary", ordinary);
      counts.Set("special", special);
      return counts;
    };
  });
}

Napi::Value SyncTrees(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [trees = Trees(info), data_only = AsBool(info[2])]() -> Result {
    // All the writes are started before any is waited for.
    trees.Walk([](int type, int directory, const char* name) {
      if (type == DT_REG) WriteBack(OpenRegular(directory, name).get(), SYNC_FILE_RANGE_WRITE);
    });
    Fd last;
    trees.Walk([&](int type, int directory, const char* name) {
      if (type == DT_DIR && !data_only) Sync(OpenQuietly(directory, name, O_DIRECTORY).get());
      if (type != DT_REG) return;
      last = OpenRegular(directory, name);
      if (!data_only) return Sync(last.get());
      WriteBack(last.get(), SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER);
    });
    // This empties the cache of the device that has the data, which need not be the one that has the log.
    if (data_only && last) Sync(last.get());
    return nullptr;
  });
}

Napi::Value CommitMetadata(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [directory = AsHandle(info[0])]() -> Result {
    const int fd = directory->fd.get();
    if (IsBtrfs(fd)) {
      // Unlike BTRFS_IOC_SYNC, these leave files' dirty pages alone.
      uint64_t transaction = 0;
      Check(ioctl(fd, BTRFS_IOC_START_SYNC, &transaction), "fsync");
      Check(ioctl(fd, BTRFS_IOC_WAIT_SYNC, &transaction), "fsync");
    } else {
      // A log is written in order, so syncing its newest change syncs all before it.
      const std::array<timespec, 2> times{{{0, UTIME_NOW}, {0, UTIME_OMIT}}};
      Check(futimens(fd, times.data()), "utimes");
    }
    Sync(fd);
    return nullptr;
  });
}

}  // namespace

void ExportSync(Napi::Object exports) {
  Export(exports, "syncfs", SyncFilesystem);
  Export(exports, "countTrees", CountTrees);
  Export(exports, "syncTrees", SyncTrees);
  Export(exports, "commitMetadata", CommitMetadata);
}

}  // namespace overmount
