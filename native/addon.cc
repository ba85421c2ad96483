// The addon makes system calls and holds no policy. lib/sys/addon.ts describes each export.
#include <napi.h>

#include "args.h"
#include "jobs.h"

namespace {

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  overmount::Jobs::Install(env);
  overmount::Export(exports, "release", overmount::Release);
  overmount::ExportBtrfs(exports);
  overmount::ExportCodecs(exports);
  overmount::ExportExecutor(exports);
  overmount::ExportFiles(exports);
  overmount::ExportFrames(exports);
  overmount::ExportGather(exports);
  overmount::ExportIdMaps(exports);
  overmount::ExportLoop(exports);
  overmount::ExportMounts(exports);
  overmount::ExportOpens(exports);
  overmount::ExportPipeline(exports);
  overmount::ExportQuotas(exports);
  overmount::ExportScan(exports);
  overmount::ExportSpawn(exports);
  overmount::ExportSync(exports);
  overmount::ExportTerminals(exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(overmount, Init)
