// Streaming zstd, xz and bzip2, through the system's libraries, and gunzip, through Node's own zlib.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

namespace overmount {

// What is left to read and room to write. A step advances both.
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

std::unique_ptr<Codec> MakeEncoder(const std::string& format, int level, int threads);
std::unique_ptr<Codec> MakeDecoder(const std::string& format, uint64_t memory_limit);

}  // namespace overmount
