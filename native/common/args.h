// Checks the arguments that come from JavaScript, and converts results and errors for it.
#pragma once

#include <napi.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "files/resolve.h"

namespace overmount {

constexpr uint64_t kMaxSafeInteger = (uint64_t{1} << 53) - 1;

Napi::Uint8Array AsBytes(const Napi::Value& value);
std::string CopyBytes(const Napi::Value& value);
// Bytes for a C string. Throws if they contain a NUL.
std::string AsName(const Napi::Value& value);
uint64_t AsInteger(const Napi::Value& value, uint64_t max);
int AsInt(const Napi::Value& value);
bool AsBool(const Napi::Value& value);
Napi::Array AsArray(const Napi::Value& value);

Napi::Value ToBuffer(Napi::Env env, const std::string& bytes);
// An Error with `errno`, `syscall`, `rawPath` and `detail`, from which lib/sys makes an OvermountError.
Napi::Value ToError(Napi::Env env, const std::exception_ptr& error);

// Native objects reach JavaScript as opaque boxes. The kind stops one from being passed off as another.
enum class Kind : uint64_t { kHandle = 1, kExecutor, kCodec, kPipeline };
Napi::Value Box(Napi::Env env, Kind kind, std::shared_ptr<void> object);
std::shared_ptr<void> Unbox(const Napi::Value& value, Kind kind);
// Empties a box. Jobs that still use the object keep it alive until they end.
Napi::Value Release(const Napi::CallbackInfo& info);

// Hands a descriptor that a job has opened to JavaScript.
std::function<Napi::Value(Napi::Env)> HandleResult(Fd fd);
HandlePtr AsHandle(const Napi::Value& value);
std::vector<HandlePtr> AsHandles(const Napi::Value& value);

using Function = Napi::Value (*)(const Napi::CallbackInfo&);
// Exports `function`, turning every C++ exception into a JavaScript one.
void Export(Napi::Object exports, const char* name, Function function);

void ExportBtrfs(Napi::Object exports);
void ExportCodecs(Napi::Object exports);
void ExportExecutor(Napi::Object exports);
void ExportFiles(Napi::Object exports);
void ExportZstdChunked(Napi::Object exports);
void ExportGather(Napi::Object exports);
void ExportIdMaps(Napi::Object exports);
void ExportLoop(Napi::Object exports);
void ExportMounts(Napi::Object exports);
void ExportOpenWatch(Napi::Object exports);
void ExportPipeline(Napi::Object exports);
void ExportQuotas(Napi::Object exports);
void ExportScan(Napi::Object exports);
void ExportSpawn(Napi::Object exports);
void ExportSync(Napi::Object exports);
void ExportTerminals(Napi::Object exports);

}  // namespace overmount
