// Runs a codec as a job, one output buffer at a time.
#include "common/args.h"
#include "common/jobs.h"
#include "compression/codec.h"

namespace overmount {
namespace {

constexpr size_t kMaxWindow = size_t{1} << 30;

struct Stream {
  std::unique_ptr<Codec> codec;
  std::mutex mutex;
};

Napi::Value BoxCodec(Napi::Env env, std::unique_ptr<Codec> codec) {
  auto stream = std::make_shared<Stream>();
  stream->codec = std::move(codec);
  return Box(env, Kind::kCodec, std::move(stream));
}

Napi::Value CreateEncoder(const Napi::CallbackInfo& info) {
  return BoxCodec(info.Env(), MakeEncoder(AsName(info[0]), AsInt(info[1]), AsInt(info[2])));
}

Napi::Value CreateDecoder(const Napi::CallbackInfo& info) {
  return BoxCodec(info.Env(), MakeDecoder(AsName(info[0]), AsInteger(info[1], kMaxSafeInteger)));
}

Result Fill(Stream& stream, const Window& start, bool last) {
  const std::lock_guard<std::mutex> lock(stream.mutex);
  Window window = start;
  bool whole = false;
  try {
    whole = Pump(*stream.codec, window, last);
  } catch (const SysError& error) {
    // The output before trailing data is valid, so it is returned first. The next step throws again.
    if (error.code != EILSEQ || window.out_size == start.out_size) throw;
  }
  return [read = start.in_size - window.in_size, written = start.out_size - window.out_size,
          whole](Napi::Env env) -> Napi::Value {
    Napi::Object result = Napi::Object::New(env);
    result.Set("read", static_cast<double>(read));
    result.Set("written", static_cast<double>(written));
    result.Set("whole", whole);
    return result;
  };
}

Napi::Value Transcode(const Napi::CallbackInfo& info) {
  auto input = AsBytes(info[1]);
  auto output = AsBytes(info[2]);
  const Window window{input.Data(), input.ElementLength(), output.Data(), output.ElementLength()};
  if (window.in_size > kMaxWindow || window.out_size > kMaxWindow) {
    throw Napi::RangeError::New(info.Env(), "expected buffers of at most 1 GiB");
  }
  Napi::Array pinned = Napi::Array::New(info.Env());
  pinned.Set(0U, input);
  pinned.Set(1U, output);
  auto work = [stream = std::static_pointer_cast<Stream>(Unbox(info[0], Kind::kCodec)), window,
               last = AsBool(info[3])] { return Fill(*stream, window, last); };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work), pinned);
}

}  // namespace

void ExportCodecs(Napi::Object exports) {
  Export(exports, "createEncoder", CreateEncoder);
  Export(exports, "createDecoder", CreateDecoder);
  Export(exports, "transcode", Transcode);
}

}  // namespace overmount
