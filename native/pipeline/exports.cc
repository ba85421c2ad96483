// The pipeline's functions for JavaScript, which lib/sys/io/pipeline.ts calls.
#include "common/args.h"
#include "pipeline/pipeline.h"

namespace overmount {
namespace {

std::shared_ptr<Pipeline> AsPipeline(const Napi::Value& value) {
  return std::static_pointer_cast<Pipeline>(Unbox(value, Kind::kPipeline));
}

void AddHashes(Pipeline& pipeline, const Napi::Value& value, bool decoded) {
  const Napi::Array algorithms = AsArray(value);
  for (uint32_t at = 0; at < algorithms.Length(); at++) pipeline.Hash(AsName(algorithms.Get(at)), decoded);
}

Napi::Value Create(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  if (!info[0].IsObject()) throw Napi::TypeError::New(env, "expected an object");
  const auto plan = info[0].As<Napi::Object>();
  const bool large = AsBool(plan.Get("large"));
  const bool direct = AsBool(plan.Get("direct"));
  std::unique_ptr<Codec> codec;
  if (!plan.Get("format").IsUndefined())
    codec = MakeDecoder(AsName(plan.Get("format")), AsInteger(plan.Get("decoderMemory"), kMaxSafeInteger));
  auto pipeline =
      std::make_shared<Pipeline>(Jobs::Of(env).shared_from_this(), std::move(codec), large, direct);
  AddHashes(*pipeline, plan.Get("inputHashes"), false);
  AddHashes(*pipeline, plan.Get("outputHashes"), true);
  if (!plan.Get("file").IsUndefined()) pipeline->WriteTo(AsHandle(plan.Get("file")), direct);
  return Box(env, Kind::kPipeline, std::move(pipeline));
}

Napi::Value View(const Napi::CallbackInfo& info) {
  using Owner = std::shared_ptr<Pages>;
  auto owner = std::make_unique<Owner>(AsPipeline(info[0])->pages());
  const Span span = (*owner)->span();
  const auto view = Napi::ArrayBuffer::New(
      info.Env(), span.data, span.size, [](Napi::Env, void*, Owner* own) { delete own; }, owner.get());
  static_cast<void>(owner.release());
  return view;
}

Napi::Value Feed(const Napi::CallbackInfo& info) {
  auto bytes = AsBytes(info[1]);
  const size_t count = AsPipeline(info[0])->Feed(bytes.Data(), bytes.ElementLength());
  return Napi::Number::New(info.Env(), static_cast<double>(count));
}

Napi::Value EndInput(const Napi::CallbackInfo& info) {
  AsPipeline(info[0])->EndInput();
  return info.Env().Undefined();
}

Napi::Value AwaitRoom(const Napi::CallbackInfo& info) { return AsPipeline(info[0])->AwaitRoom(info.Env()); }

Napi::Value Take(const Napi::CallbackInfo& info) { return AsPipeline(info[0])->Take(info.Env()); }

Napi::Value Digests(const Napi::CallbackInfo& info) {
  Napi::Array digests = Napi::Array::New(info.Env());
  for (const std::string& digest : AsPipeline(info[0])->Digests())
    digests.Set(digests.Length(), ToBuffer(info.Env(), digest));
  return digests;
}

Napi::Value Stop(const Napi::CallbackInfo& info) { return AsPipeline(info[0])->Stop(info.Env()); }

Napi::Value Discard(const Napi::CallbackInfo& info) {
  AsPipeline(info[0])->Discard();
  return info.Env().Undefined();
}

}  // namespace

void ExportPipeline(Napi::Object exports) {
  Export(exports, "createPipeline", Create);
  Export(exports, "viewOutput", View);
  Export(exports, "feed", Feed);
  Export(exports, "endInput", EndInput);
  Export(exports, "awaitRoom", AwaitRoom);
  Export(exports, "take", Take);
  Export(exports, "digests", Digests);
  Export(exports, "stopPipeline", Stop);
  Export(exports, "discardPipeline", Discard);
}

}  // namespace overmount
