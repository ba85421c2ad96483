// Single calls on paths and descriptors: open, locks, mknod and xattrs.
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "common/args.h"
#include "files/xattr.h"

namespace overmount {
namespace {

Napi::Value BoxHandle(Napi::Env env, Fd fd, bool walk) {
  return Box(env, Kind::kHandle, std::make_shared<Handle>(Handle{std::move(fd), walk}));
}

Napi::Value Open(const Napi::CallbackInfo& info) {
  const std::string path = AsName(info[0]);
  const int flags = AsInt(info[1]) | O_CLOEXEC;
  const bool walk = AsBool(info[2]);
  Fd fd(Check(Retry([&] { return open(path.c_str(), flags, 0600); }), "open", path.c_str()));
  return BoxHandle(info.Env(), std::move(fd), walk);
}

Napi::Value OpenInRoot(const Napi::CallbackInfo& info) {
  const HandlePtr root = AsHandle(info[0]);
  Fd fd = Resolve(*root, AsName(info[1]), AsInt(info[2]), AsInteger(info[3], 07777), Symlinks::kFollow);
  return BoxHandle(info.Env(), std::move(fd), root->walk);
}

Napi::Value Descriptor(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), AsHandle(info[0])->fd.get());
}

Napi::Value ReadLinkOf(const Napi::CallbackInfo& info) {
  std::string target;
  if (!ReadLink(AsHandle(info[0])->fd.get(), "", target)) Check(-1, "readlink");
  return ToBuffer(info.Env(), target);
}

Napi::Value TryLock(const Napi::CallbackInfo& info) {
  const HandlePtr file = AsHandle(info[0]);
  const int result = flock(file->fd.get(), (AsBool(info[1]) ? LOCK_EX : LOCK_SH) | LOCK_NB);
  if (result < 0 && errno != EWOULDBLOCK) Check(result, "flock");
  return Napi::Boolean::New(info.Env(), result == 0);
}

// An fcntl read lock, which does not interact with flock. As an OFD lock, it belongs to the open file, not to
// the process.
Napi::Value TryReadLock(const Napi::CallbackInfo& info) {
  struct flock whole {};
  whole.l_type = F_RDLCK;
  const int result = fcntl(AsHandle(info[0])->fd.get(), F_OFD_SETLK, &whole);
  if (result < 0 && errno != EAGAIN && errno != EACCES) Check(result, "fcntl");
  return Napi::Boolean::New(info.Env(), result == 0);
}

// A child between fork and exec shares the lock, so closing the descriptor alone may not free it at once.
Napi::Value Unlock(const Napi::CallbackInfo& info) {
  Check(flock(AsHandle(info[0])->fd.get(), LOCK_UN), "flock");
  return info.Env().Undefined();
}

Napi::Value MakeNode(const Napi::CallbackInfo& info) {
  const std::string path = AsName(info[0]);
  const dev_t device = makedev(AsInt(info[2]), AsInt(info[3]));
  Check(mknod(path.c_str(), AsInt(info[1]), device), "mknod", path.c_str());
  return info.Env().Undefined();
}

Napi::Value ListXattrs(const Napi::CallbackInfo& info) {
  Napi::Array names = Napi::Array::New(info.Env());
  for (const auto& name : Xattrs(AsName(info[0])).List())
    names.Set(names.Length(), ToBuffer(info.Env(), name));
  return names;
}

Napi::Value GetXattr(const Napi::CallbackInfo& info) {
  const auto value = Xattrs(AsName(info[0])).Get(AsName(info[1]).c_str());
  return value ? ToBuffer(info.Env(), *value) : info.Env().Undefined();
}

Napi::Value SetXattr(const Napi::CallbackInfo& info) {
  Xattrs(AsName(info[0])).Set(AsName(info[1]).c_str(), CopyBytes(info[2]));
  return info.Env().Undefined();
}

Napi::Value RemoveXattr(const Napi::CallbackInfo& info) {
  Xattrs(AsName(info[0])).Remove(AsName(info[1]).c_str());
  return info.Env().Undefined();
}

Napi::Value Openat2Works(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), HasOpenat2());
}

}  // namespace

void ExportFiles(Napi::Object exports) {
  Export(exports, "open", Open);
  Export(exports, "openInRoot", OpenInRoot);
  Export(exports, "descriptor", Descriptor);
  Export(exports, "readlink", ReadLinkOf);
  Export(exports, "tryLock", TryLock);
  Export(exports, "tryReadLock", TryReadLock);
  Export(exports, "unlock", Unlock);
  Export(exports, "mknod", MakeNode);
  Export(exports, "listXattrs", ListXattrs);
  Export(exports, "getXattr", GetXattr);
  Export(exports, "setXattr", SetXattr);
  Export(exports, "removeXattr", RemoveXattr);
  Export(exports, "hasOpenat2", Openat2Works);
  // Its value differs between architectures, and fs.constants lacks it.
  exports.Set("O_PATH", O_PATH);
}

}  // namespace overmount
