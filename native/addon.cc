// The addon makes system calls and moves bytes. lib/sys/addon.ts describes each export.
//
//   batch/        Creates, links and removes files on several threads, for extraction and copying
//   common/       Arguments, errors, descriptors, background jobs, and loading the system's libraries
//   compression/  gunzip, zstd, xz and bzip2
//   files/        Resolving paths inside a root, reading trees, xattrs, locks, syncing and quotas
//   mounts/       Mounts, ID maps and loop devices
//   pipeline/     Decodes, hashes and writes one stream on several threads
//   process/      Child processes, pipes and terminals
#include <napi.h>

#include "common/args.h"
#include "common/jobs.h"

namespace {

Napi::Object Init(Napi::Env env, Napi::Object exports) {
  overmount::Jobs::Install(env);
  overmount::Export(exports, "release", overmount::Release);
  overmount::ExportBtrfs(exports);
  overmount::ExportCodecs(exports);
  overmount::ExportExecutor(exports);
  overmount::ExportFiles(exports);
  overmount::ExportZstdChunked(exports);
  overmount::ExportGather(exports);
  overmount::ExportIdMaps(exports);
  overmount::ExportLoop(exports);
  overmount::ExportMounts(exports);
  overmount::ExportOpenWatch(exports);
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
