// btrfs subvolumes and their limits. Each of these may wait for a transaction, so all are jobs.
#include <linux/btrfs.h>
#include <sys/ioctl.h>

#include <memory>

#include "common/args.h"
#include "common/jobs.h"

namespace overmount {
namespace {

template <typename Arguments>
std::shared_ptr<Arguments> Named(const Napi::Value& value) {
  const std::string name = AsName(value);
  CheckComponent(name.c_str());
  auto arguments = std::make_shared<Arguments>();
  if (name.size() >= sizeof arguments->name) throw SysError(ENAMETOOLONG, "ioctl", name);
  name.copy(arguments->name, name.size());
  return arguments;
}

// With a source, the new subvolume is a snapshot of it.
Napi::Value CreateSubvolume(const Napi::CallbackInfo& info) {
  auto work = [parent = AsHandle(info[0]), arguments = Named<btrfs_ioctl_vol_args_v2>(info[1]),
               source = info[2].IsUndefined() ? nullptr : AsHandle(info[2])]() -> Result {
    if (source) arguments->fd = source->fd.get();
    const auto request = source ? BTRFS_IOC_SNAP_CREATE_V2 : BTRFS_IOC_SUBVOL_CREATE_V2;
    Check(ioctl(parent->fd.get(), request, arguments.get()), "create the subvolume");
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

Napi::Value DestroySubvolume(const Napi::CallbackInfo& info) {
  auto work = [parent = AsHandle(info[0]), arguments = Named<btrfs_ioctl_vol_args>(info[1])]() -> Result {
    Check(ioctl(parent->fd.get(), BTRFS_IOC_SNAP_DESTROY, arguments.get()), "delete the subvolume");
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

// Does nothing if quotas are already enabled. Otherwise it waits for the first rescan.
Napi::Value EnableSubvolumeQuotas(const Napi::CallbackInfo& info) {
  return Jobs::Of(info.Env()).Run(info.Env(), [file = AsHandle(info[0])]() -> Result {
    btrfs_ioctl_quota_ctl_args control{};
    control.cmd = BTRFS_QUOTA_CTL_ENABLE;
    Check(ioctl(file->fd.get(), BTRFS_IOC_QUOTA_CTL, &control), "enable quotas on");
    Check(Retry([&] { return ioctl(file->fd.get(), BTRFS_IOC_QUOTA_RESCAN_WAIT); }), "count quotas on");
    return nullptr;
  });
}

Napi::Value LimitSubvolume(const Napi::CallbackInfo& info) {
  auto work = [subvolume = AsHandle(info[0]), bytes = AsInteger(info[1], kMaxSafeInteger)]() -> Result {
    btrfs_ioctl_qgroup_limit_args limit{};
    limit.lim.flags = BTRFS_QGROUP_LIMIT_MAX_RFER;
    limit.lim.max_rfer = bytes;
    Check(ioctl(subvolume->fd.get(), BTRFS_IOC_QGROUP_LIMIT, &limit), "limit");
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

}  // namespace

void ExportBtrfs(Napi::Object exports) {
  Export(exports, "createSubvolume", CreateSubvolume);
  Export(exports, "destroySubvolume", DestroySubvolume);
  Export(exports, "enableSubvolumeQuotas", EnableSubvolumeQuotas);
  Export(exports, "limitSubvolume", LimitSubvolume);
}

}  // namespace overmount
