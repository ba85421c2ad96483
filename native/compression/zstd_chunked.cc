// The per-file work of writing zstd:chunked: a separate zstd frame, and a CRC-64.
#include <array>
#include <cstring>
#include <stdexcept>

#include "common/args.h"
#include "common/jobs.h"
#include "compression/codec.h"

namespace overmount {
namespace {

// Returns the concatenated frames, and the offset at which each ends.
Result Compress(const std::string& input, const std::vector<size_t>& ends, int level) {
  constexpr size_t kRoomPerFrame = 128;
  std::string output(input.size() + (input.size() / 128) + (kRoomPerFrame * ends.size()), '\0');
  Window window{reinterpret_cast<const uint8_t*>(input.data()), 0, reinterpret_cast<uint8_t*>(output.data()),
                output.size()};
  const std::unique_ptr<Codec> codec = MakeFrameEncoder(level);
  std::vector<size_t> positions;
  size_t start = 0;
  for (const size_t end : ends) {
    window.in_size = end - std::exchange(start, end);
    if (!codec->Step(window, true)) throw SysError(ENOBUFS, "zstd");
    positions.push_back(output.size() - window.out_size);
  }
  output.resize(output.size() - window.out_size);
  return [output = std::move(output), positions = std::move(positions)](Napi::Env env) -> Napi::Value {
    Napi::Array list = Napi::Array::New(env, positions.size());
    for (uint32_t at = 0; at < positions.size(); at++) list.Set(at, static_cast<double>(positions[at]));
    Napi::Object result = Napi::Object::New(env);
    result.Set("bytes", ToBuffer(env, output));
    result.Set("ends", list);
    return result;
  };
}

Napi::Value CompressFrames(const Napi::CallbackInfo& info) {
  std::string input = CopyBytes(info[0]);
  const Napi::Array list = AsArray(info[1]);
  std::vector<size_t> ends;
  for (uint32_t at = 0; at < list.Length(); at++) {
    const size_t end = AsInteger(list.Get(at), input.size());
    if (end < (ends.empty() ? 0 : ends.back())) throw std::invalid_argument("expected the ends in order");
    ends.push_back(end);
  }
  auto work = [input = std::move(input), ends = std::move(ends), level = AsInt(info[2])] {
    return Compress(input, ends, level);
  };
  return Jobs::Of(info.Env()).Run(info.Env(), std::move(work));
}

// Slicing-by-8 tables for ISO 3309's polynomial.
using Tables = std::array<std::array<uint64_t, 256>, 8>;

Tables MakeTables() {
  constexpr uint64_t kPolynomial = 0xD800000000000000;
  Tables tables{};
  for (size_t byte = 0; byte < 256; byte++) {
    uint64_t crc = byte;
    for (auto& row : tables) {
      for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ ((crc & 1) != 0 ? kPolynomial : 0);
      row[byte] = crc;
    }
  }
  return tables;
}

// The sum is 8 bytes, big-endian, and starts as zeros.
Napi::Value UpdateCrc64(const Napi::CallbackInfo& info) {
  static const Tables tables = MakeTables();
  auto sum = AsBytes(info[0]);
  const auto bytes = AsBytes(info[1]);
  if (sum.ElementLength() != 8) throw std::invalid_argument("expected a sum of 8 bytes");
  uint64_t crc = 0;
  for (size_t at = 0; at < 8; at++) crc = (crc << 8) | sum[at];
  crc = ~crc;
  const uint8_t* next = bytes.Data();
  size_t left = bytes.ElementLength();
  for (; left >= 8; left -= 8, next += 8) {
    const uint64_t before = std::exchange(crc, 0);
#pragma GCC unroll 8
    for (size_t at = 0; at < 8; at++) crc ^= tables[7 - at][((before >> (8 * at)) ^ next[at]) & 0xff];
  }
  for (; left > 0; left--, next++) crc = (crc >> 8) ^ tables[0][(crc ^ *next) & 0xff];
  for (size_t at = 0; at < 8; at++) sum[at] = static_cast<uint8_t>(~crc >> (56 - (8 * at)));
  return info.Env().Undefined();
}

}  // namespace

void ExportZstdChunked(Napi::Object exports) {
  Export(exports, "compressFrames", CompressFrames);
  Export(exports, "updateCrc64", UpdateCrc64);
}

}  // namespace overmount
