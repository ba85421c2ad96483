#include "compression/codec.h"

#include <algorithm>
#include <array>
#include <stdexcept>
#include <string_view>

#include "common/library.h"

namespace overmount {
namespace {

void Advance(Window& window, size_t in_left, size_t out_left) {
  window = {window.in + (window.in_size - in_left), in_left, window.out + (window.out_size - out_left),
            out_left};
}

// Skips zeros, and returns true if no input is left. bsdtar pads its compressed output when it writes to a
// pipe.
bool SkipPadding(Window& window) {
  const uint8_t* end = window.in + window.in_size;
  Advance(window, end - std::find_if(window.in, end, [](uint8_t byte) { return byte != 0; }),
          window.out_size);
  return window.in_size == 0;
}

// Throws unless the input begins with `magic`. Only another stream may follow a complete one.
void ExpectStream(const Window& window, std::string_view magic, const char* format) {
  const size_t size = std::min(window.in_size, magic.size());
  if (!std::equal(window.in, window.in + size, reinterpret_cast<const uint8_t*>(magic.data())))
    throw SysError(EILSEQ, format);
}

struct ZStream {
  const uint8_t* next_in;
  unsigned avail_in;
  unsigned long total_in;
  uint8_t* next_out;
  unsigned avail_out;
  unsigned long total_out;
  const char* message;
  std::array<void*, 4> state_and_allocator;
  int data_type;
  unsigned long checksum, reserved;
};

// Only decodes. lib/tar/compression/gzip.ts writes gzip.
class Gunzip : public Codec {
 public:
  Gunzip() {
    constexpr int kGzipWindowBits = 16 + 15;
    const auto start = library().Get<int(ZStream*, int, const char*, int)>("inflateInit2_");
    if (start(&stream_, kGzipWindowBits, "1", sizeof stream_) != 0) throw SysError(ENOMEM, "gzip");
  }
  ~Gunzip() override { end_(&stream_); }

  bool Step(Window& window, bool /*last*/) override {
    constexpr int kOk = 0, kStreamEnd = 1, kOutOfMemory = -4, kNoProgress = -5;
    constexpr std::string_view kMagic = "\x1f\x8b";
    if (whole_ && SkipPadding(window)) return true;
    if (std::exchange(whole_, false)) reset_(&stream_);
    if (stream_.total_in < kMagic.size()) ExpectStream(window, kMagic.substr(stream_.total_in), "gzip");
    stream_.next_in = window.in;
    stream_.avail_in = static_cast<unsigned>(window.in_size);
    stream_.next_out = window.out;
    stream_.avail_out = static_cast<unsigned>(window.out_size);
    const int status = inflate_(&stream_, 0);
    Advance(window, stream_.avail_in, stream_.avail_out);
    if (status == kOutOfMemory) throw SysError(ENOMEM, "gzip");
    if (status != kOk && status != kStreamEnd && status != kNoProgress)
      throw SysError(EBADMSG, "gzip", "", stream_.message != nullptr ? stream_.message : "its data is wrong");
    whole_ = status == kStreamEnd;
    return whole_;
  }

 private:
  // Node exports its zlib to addons, and that one is vectorized.
  static const Library& library() {
    static const Library loaded({"libz.so.1"}, "inflateInit2_", Prefer::kProcess);
    return loaded;
  }

  int (*inflate_)(ZStream*, int) = library().Get<int(ZStream*, int)>("inflate");
  int (*reset_)(ZStream*) = library().Get<int(ZStream*)>("inflateReset");
  int (*end_)(ZStream*) = library().Get<int(ZStream*)>("inflateEnd");
  ZStream stream_{};
  bool whole_ = false;
};

struct ZstdBuffer {
  const void* data;
  size_t size, position;
};

class Zstd : public Codec {
 public:
  Zstd(bool encode, int setting, int threads = 0) : encode_(encode) {
    constexpr int kLevelOrWindowLogMax = 100, kChecksum = 201, kWorkers = 400;
    context_ = library().Get<void*()>(encode ? "ZSTD_createCCtx" : "ZSTD_createDCtx")();
    if (context_ == nullptr) throw SysError(ENOMEM, "zstd");
    set_(context_, kLevelOrWindowLogMax, setting);
    if (encode) set_(context_, kChecksum, 1);
    // Any number from 1 up gives the same bytes. A library built without threads refuses, and works alone.
    if (encode) set_(context_, kWorkers, threads);
  }
  ~Zstd() override { free_(context_); }

  bool Step(Window& window, bool last) override {
    constexpr int kContinue = 0, kEnd = 2, kWindowTooLarge = 16;
    // Between frames, a call without input would ask for the next frame's header.
    if (whole_ && (encode_ ? window.in_size == 0 : SkipPadding(window))) return true;
    // Without input, the encoder would wait for a worker to finish, and so only one would ever be busy.
    if (encode_ && !last && window.in_size == 0) return false;
    ZstdBuffer in{window.in, window.in_size, 0};
    ZstdBuffer out{window.out, window.out_size, 0};
    const size_t left =
        encode_ ? compress_(context_, &out, &in, last ? kEnd : kContinue) : decompress_(context_, &out, &in);
    if (const int code = error_code_(left); code != 0) {
      throw SysError(code == kWindowTooLarge ? EFBIG : EBADMSG, "zstd", "", error_name_(left));
    }
    Advance(window, in.size - in.position, out.size - out.position);
    whole_ = left == 0 && (last || !encode_);
    return whole_;
  }

 private:
  static const Library& library() {
    static const Library loaded({"libzstd.so.1"}, "ZSTD_createCCtx");
    return loaded;
  }

  using Compress = size_t(void*, ZstdBuffer*, ZstdBuffer*, int);
  using Decompress = size_t(void*, ZstdBuffer*, ZstdBuffer*);
  using Set = size_t(void*, int, int);
  bool encode_;
  Compress* compress_ = library().Get<Compress>("ZSTD_compressStream2");
  Decompress* decompress_ = library().Get<Decompress>("ZSTD_decompressStream");
  Set* set_ = library().Get<Set>(encode_ ? "ZSTD_CCtx_setParameter" : "ZSTD_DCtx_setParameter");
  size_t (*free_)(void*) = library().Get<size_t(void*)>(encode_ ? "ZSTD_freeCCtx" : "ZSTD_freeDCtx");
  int (*error_code_)(size_t) = library().Get<int(size_t)>("ZSTD_getErrorCode");
  const char* (*error_name_)(size_t) = library().Get<const char*(size_t)>("ZSTD_getErrorName");
  void* context_ = nullptr;
  bool whole_ = false;
};

struct LzmaStream {
  const uint8_t* next_in;
  size_t avail_in;
  uint64_t total_in;
  uint8_t* next_out;
  size_t avail_out;
  std::array<uint64_t, 16> rest;  // liblzma's own, with room to spare.
};

class Xz : public Codec {
 public:
  Xz(bool encode, uint64_t setting) {
    constexpr uint32_t kCrc64 = 4, kConcatenated = 8;
    const int status = encode ? library().Get<int(LzmaStream*, uint32_t, uint32_t)>("lzma_easy_encoder")(
                                    &stream_, setting, kCrc64)
                              : library().Get<int(LzmaStream*, uint64_t, uint32_t)>("lzma_stream_decoder")(
                                    &stream_, setting, kConcatenated);
    if (status != 0) throw SysError(ENOMEM, "xz");
  }
  ~Xz() override { end_(&stream_); }

  bool Step(Window& window, bool last) override {
    constexpr int kRun = 0, kFinish = 3, kOk = 0, kStreamEnd = 1, kOverLimit = 6, kNoProgress = 10;
    stream_.next_in = window.in;
    stream_.avail_in = window.in_size;
    stream_.next_out = window.out;
    stream_.avail_out = window.out_size;
    const int status = code_(&stream_, last ? kFinish : kRun);
    if (status != kOk && status != kStreamEnd && status != kNoProgress) {
      throw SysError(status == kOverLimit ? EFBIG : EBADMSG, "xz", "", "its data or a checksum is wrong");
    }
    Advance(window, stream_.avail_in, stream_.avail_out);
    return status == kStreamEnd;
  }

 private:
  static const Library& library() {
    static const Library loaded({"liblzma.so.5"}, "lzma_code");
    return loaded;
  }

  int (*code_)(LzmaStream*, int) = library().Get<int(LzmaStream*, int)>("lzma_code");
  void (*end_)(LzmaStream*) = library().Get<void(LzmaStream*)>("lzma_end");
  LzmaStream stream_{};
};

struct BzStream {
  const uint8_t* next_in;
  unsigned avail_in, total_in_low, total_in_high;
  uint8_t* next_out;
  unsigned avail_out, total_out_low, total_out_high;
  std::array<void*, 4> rest;
};

class Bzip2 : public Codec {
 public:
  Bzip2(bool encode, int level) : encode_(encode), level_(level) { Start(); }
  ~Bzip2() override { end_(&stream_); }

  bool Step(Window& window, bool last) override {
    constexpr int kRun = 0, kFinish = 2, kStreamEnd = 4;
    if (whole_ && SkipPadding(window)) return true;
    if (encode_ && !last && window.in_size == 0) return false;  // libbz2 calls this a parameter error.
    if (whole_) {
      // Another stream follows, as parallel compressors write them.
      ExpectStream(window, "BZh", "bzip2");
      end_(&stream_);
      Start();
    }
    stream_.next_in = window.in;
    stream_.avail_in = static_cast<unsigned>(window.in_size);
    stream_.next_out = window.out;
    stream_.avail_out = static_cast<unsigned>(window.out_size);
    const int status = encode_ ? compress_(&stream_, last ? kFinish : kRun) : decompress_(&stream_);
    if (status < 0) throw SysError(EBADMSG, "bzip2", "", "its data or a checksum is wrong");
    Advance(window, stream_.avail_in, stream_.avail_out);
    whole_ = status == kStreamEnd;
    return whole_;
  }

 private:
  static const Library& library() {
    static const Library loaded({"libbz2.so.1", "libbz2.so.1.0"}, "BZ2_bzCompress");
    return loaded;
  }

  void Start() {
    stream_ = {};
    const int status =
        encode_ ? library().Get<int(BzStream*, int, int, int)>("BZ2_bzCompressInit")(&stream_, level_, 0, 0)
                : library().Get<int(BzStream*, int, int)>("BZ2_bzDecompressInit")(&stream_, 0, 0);
    if (status != 0) throw SysError(ENOMEM, "bzip2");
  }

  bool encode_;
  int level_;
  int (*compress_)(BzStream*, int) = library().Get<int(BzStream*, int)>("BZ2_bzCompress");
  int (*decompress_)(BzStream*) = library().Get<int(BzStream*)>("BZ2_bzDecompress");
  int (*end_)(BzStream*) = library().Get<int(BzStream*)>(encode_ ? "BZ2_bzCompressEnd"
                                                                 : "BZ2_bzDecompressEnd");
  BzStream stream_{};
  bool whole_ = false;
};

int WindowLog(uint64_t memory_limit) {
  int log = 10;  // zstd's smallest window.
  while (log < 31 && (uint64_t{2} << log) <= memory_limit) log++;
  return log;
}

}  // namespace

bool Pump(Codec& codec, Window& window, bool last) {
  bool whole = false;
  for (size_t before = SIZE_MAX; window.out_size > 0 && window.in_size + window.out_size < before;) {
    before = window.in_size + window.out_size;
    whole = codec.Step(window, last);
    if (whole && window.in_size == 0) break;
  }
  return whole;
}

std::unique_ptr<Codec> MakeEncoder(const std::string& format, int level, int threads) {
  if (format == "zstd") return std::make_unique<Zstd>(true, level, std::max(1, threads));
  if (format == "xz") return std::make_unique<Xz>(true, level);
  if (format == "bzip2") return std::make_unique<Bzip2>(true, level);
  throw std::invalid_argument("unknown compression format");
}

std::unique_ptr<Codec> MakeFrameEncoder(int level) { return std::make_unique<Zstd>(true, level); }

std::unique_ptr<Codec> MakeDecoder(const std::string& format, uint64_t memory_limit) {
  if (format == "gzip") return std::make_unique<Gunzip>();
  if (format == "zstd") return std::make_unique<Zstd>(false, WindowLog(memory_limit));
  if (format == "xz") return std::make_unique<Xz>(false, memory_limit);
  if (format == "bzip2") return std::make_unique<Bzip2>(false, 0);  // The format needs at most 4 MB.
  throw std::invalid_argument("unknown compression format");
}

}  // namespace overmount
