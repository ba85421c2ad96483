// Streaming gunzip, zstd, xz and bzip2, through the system's libraries.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

namespace overmount {

// The unread input, and the free part of the output buffer. A step advances both.
struct Window {
  const uint8_t* in;
  size_t in_size;
  uint8_t* out;
  size_t out_size;
};

// Failures are SysErrors: ELIBACC for a missing library, EBADMSG for bad data, EFBIG past the memory limit,
// EILSEQ for other data after a whole gzip or bzip2 stream. That step can be repeated, and fails again.
class Codec {
 public:
  Codec() = default;
  Codec(const Codec&) = delete;
  Codec& operator=(const Codec&) = delete;
  virtual ~Codec() = default;

  // `last` says that no input follows this window's. Returns true if the data so far is a whole stream.
  virtual bool Step(Window& window, bool last) = 0;
};

// Steps until the output is full or no progress is made. `window` is up to date even if this throws.
bool Pump(Codec& codec, Window& window, bool last);

std::unique_ptr<Codec> MakeEncoder(const std::string& format, int level, int threads);
// zstd, on the caller's thread. Each `last` step makes a frame of its input, if there is room for it.
std::unique_ptr<Codec> MakeFrameEncoder(int level);
std::unique_ptr<Codec> MakeDecoder(const std::string& format, uint64_t memory_limit);

}  // namespace overmount
