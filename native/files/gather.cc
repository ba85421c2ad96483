// Fills one buffer with pieces of many files, which is how a tar is packed without a promise per file.
#include "common/args.h"
#include "common/jobs.h"
#include "common/wire.h"

namespace overmount {
namespace {

void ReadExactly(int fd, uint8_t* to, size_t length, off_t offset) {
  while (length > 0) {
    const ssize_t count = Check(Retry([&] { return pread(fd, to, length, offset); }), "read");
    if (count == 0) throw SysError(ESTALE, "read", "", "the file is shorter than it was");
    to += count;
    offset += count;
    length -= count;
  }
}

void Fill(const std::vector<HandlePtr>& roots, const std::string& plan, uint8_t* output, size_t size) {
  WireReader in(reinterpret_cast<const uint8_t*>(plan.data()), plan.size());
  Fd directory;
  std::pair<uint32_t, std::string_view> opened;
  while (!in.done()) {
    const uint32_t root = in.U32();
    const char* path = in.Name();
    const char* name = in.Name();
    const off_t offset = in.I64();
    const size_t at = in.U32();
    const size_t length = in.U32();
    if (at > size || length > size - at) throw std::invalid_argument("a piece lies outside the buffer");
    try {
      CheckComponent(name);
      if (!directory || opened.first != root || opened.second != path) {
        directory = ResolveDirectory(*roots.at(root), path);
        opened = {root, path};
      }
      const Fd file = OpenRegular(directory.get(), name);
      ReadExactly(file.get(), output + at, length, offset);
    } catch (SysError& error) {
      error.path = JoinPath(path, name);
      throw;
    }
  }
}

Napi::Value Gather(const Napi::CallbackInfo& info) {
  auto output = AsBytes(info[2]);
  auto work = [roots = AsHandles(info[0]), plan = CopyBytes(info[1]), data = output.Data(),
               size = output.ElementLength()]() -> Result {
    Fill(roots, plan, data, size);
    return nullptr;
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work), output);
}

}  // namespace

void ExportGather(Napi::Object exports) { Export(exports, "gather", Gather); }

}  // namespace overmount
