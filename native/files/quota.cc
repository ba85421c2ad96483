// Project quotas, as XFS and ext4 have them.
#include <linux/fs.h>
#include <linux/quota.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "common/args.h"

namespace overmount {
namespace {

// From Linux 5.14. Unlike quotactl it needs no device node, which a container may lack.
constexpr long kQuotactlFd = 443;

fsxattr AttributesOf(const Handle& directory) {
  fsxattr attributes{};
  Check(ioctl(directory.fd.get(), FS_IOC_FSGETXATTR, &attributes), "read the project of");
  return attributes;
}

void Control(const Napi::CallbackInfo& info, unsigned command, if_dqblk& quota) {
  const auto project = static_cast<uint32_t>(AsInteger(info[1], UINT32_MAX));
  Check(syscall(kQuotactlFd, AsHandle(info[0])->fd.get(), QCMD(command, PRJQUOTA), project, &quota),
        "quotactl");
}

Napi::Value GetProject(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), AttributesOf(*AsHandle(info[0])).fsx_projid);
}

// Files that are later created in the directory inherit the project.
Napi::Value SetProject(const Napi::CallbackInfo& info) {
  const HandlePtr directory = AsHandle(info[0]);
  fsxattr attributes = AttributesOf(*directory);
  attributes.fsx_projid = static_cast<uint32_t>(AsInteger(info[1], UINT32_MAX));
  attributes.fsx_xflags |= FS_XFLAG_PROJINHERIT;
  Check(ioctl(directory->fd.get(), FS_IOC_FSSETXATTR, &attributes), "set the project of");
  return info.Env().Undefined();
}

Napi::Value CountProjectInodes(const Napi::CallbackInfo& info) {
  if_dqblk quota{};
  Control(info, Q_GETQUOTA, quota);
  return Napi::Number::New(info.Env(), static_cast<double>(quota.dqb_curinodes));
}

// A limit of 0 means no limit.
Napi::Value LimitProject(const Napi::CallbackInfo& info) {
  if_dqblk quota{};
  quota.dqb_valid = QIF_LIMITS;
  quota.dqb_bhardlimit = (AsInteger(info[2], kMaxSafeInteger) + QIF_DQBLKSIZE - 1) / QIF_DQBLKSIZE;
  quota.dqb_ihardlimit = AsInteger(info[3], kMaxSafeInteger);
  Control(info, Q_SETQUOTA, quota);
  return info.Env().Undefined();
}

}  // namespace

void ExportQuotas(Napi::Object exports) {
  Export(exports, "getProject", GetProject);
  Export(exports, "setProject", SetProject);
  Export(exports, "countProjectInodes", CountProjectInodes);
  Export(exports, "limitProject", LimitProject);
}

}  // namespace overmount
