// gzip is read by one piece of code, which leaves only the deflate data to a library: ISA-L, or else zlib.
// Both accept exactly what zlib does.
#pragma once

#include "codec.h"

namespace overmount {

class Inflater {
 public:
  Inflater() = default;
  Inflater(const Inflater&) = delete;
  Inflater& operator=(const Inflater&) = delete;
  virtual ~Inflater() = default;

  // Returns true at the end of a deflate stream. The next step then begins another.
  virtual bool Step(Window& window) = 0;
  // At the end of a stream: up to 8 bytes that were taken from the input, but lie beyond it.
  virtual std::string TakeSurplus() { return {}; }
  [[nodiscard]] virtual uint32_t Crc32(uint32_t crc, const uint8_t* data, size_t size) const = 0;
};

std::unique_ptr<Inflater> MakeZlibInflater();
std::unique_ptr<Inflater> MakeIsalInflater();
std::unique_ptr<Codec> MakeGunzip(std::unique_ptr<Inflater> inflater);

// One wording for both libraries.
[[noreturn]] void ThrowBadDeflate();

enum class Verdict : uint8_t { kValid, kInvalid, kIncomplete };
// No header of a block is longer.
constexpr size_t kMaxBlockHeader = 600;
// Judges the header of the deflate block that begins `skip` bits into `bytes`.
Verdict JudgeBlockHeader(std::string_view bytes, unsigned skip);

}  // namespace overmount
