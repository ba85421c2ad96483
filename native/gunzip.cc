// The members of a gzip file (RFC 1952): their headers, checksums and sizes. And zlib as their inflater.
#include <algorithm>
#include <array>
#include <cstring>

#include "inflate.h"
#include "library.h"

namespace overmount {
namespace {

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

class ZlibInflater : public Inflater {
 public:
  ZlibInflater() {
    constexpr int kRawWindowBits = -15;
    const auto start = library().Get<int(ZStream*, int, const char*, int)>("inflateInit2_");
    if (start(&stream_, kRawWindowBits, "1", sizeof stream_) != 0) throw SysError(ENOMEM, "gzip");
    crc32_(0, nullptr, 0);  // Node's zlib takes this as the cue to look for vector instructions.
  }
  ~ZlibInflater() override { end_(&stream_); }

  bool Step(Window& window) override {
    constexpr int kOk = 0, kStreamEnd = 1, kNoProgress = -5;
    stream_.next_in = window.in;
    stream_.avail_in = static_cast<unsigned>(window.in_size);
    stream_.next_out = window.out;
    stream_.avail_out = static_cast<unsigned>(window.out_size);
    const int status = inflate_(&stream_, 0);
    Advance(window, stream_.avail_in, stream_.avail_out);
    if (status != kOk && status != kStreamEnd && status != kNoProgress) ThrowBadDeflate();
    if (status == kStreamEnd) reset_(&stream_);
    return status == kStreamEnd;
  }

  [[nodiscard]] uint32_t Crc32(uint32_t crc, const uint8_t* data, size_t size) const override {
    return size == 0 ? crc : crc32_(crc, data, static_cast<unsigned>(size));
  }

 private:
  // Node exports its zlib to addons, and that one is vectorized.
  static const Library& library() {
    static const Library loaded({"libz.so.1"}, "inflateInit2_", Prefer::kProcess);
    return loaded;
  }

  using Crc = unsigned long(unsigned long, const uint8_t*, unsigned);
  Crc* crc32_ = library().Get<Crc>("crc32");
  int (*inflate_)(ZStream*, int) = library().Get<int(ZStream*, int)>("inflate");
  int (*reset_)(ZStream*) = library().Get<int(ZStream*)>("inflateReset");
  int (*end_)(ZStream*) = library().Get<int(ZStream*)>("inflateEnd");
  ZStream stream_{};
};

void Require(bool condition, const char* problem) {
  if (!condition) throw SysError(EBADMSG, "gzip", "", problem);
}

class Gunzip : public Codec {
 public:
  explicit Gunzip(std::unique_ptr<Inflater> inflater) : inflater_(std::move(inflater)) {}

  bool Step(Window& window, bool /*last*/) override {
    if (part_ == kEnd) {
      if (SkipPadding(window)) return true;
      part_ = kMagic;
      crc_ = size_ = 0;
    }
    for (; part_ != kEnd; part_++, field_.clear()) {
      if (!Read(window)) return false;
    }
    return true;
  }

 private:
  enum Part : uint8_t {
    kMagic,
    kFixed,
    kExtraSize,
    kExtra,
    kName,
    kComment,
    kHeaderSum,
    kData,
    kTrailer,
    kEnd
  };
  static constexpr uint8_t kHasSum = 2, kHasExtra = 4, kHasName = 8, kHasComment = 16, kReserved = 0xe0;

  // False if the part is not over yet.
  bool Read(Window& window) {
    constexpr uint8_t kDeflate = 8;
    switch (part_) {
      case kMagic: {
        const bool whole = Collect(window, 2);
        if (field_.compare(0, 2, "\x1f\x8b", field_.size()) != 0) throw SysError(EILSEQ, "gzip");
        return whole;
      }
      case kFixed:
        if (!Collect(window, 8)) return false;
        flags_ = field_[1];
        Require(field_[0] == kDeflate, "unknown compression method");
        Require((flags_ & kReserved) == 0, "unknown header flags set");
        return true;
      case kExtraSize:
        if ((flags_ & kHasExtra) != 0 && !Collect(window, 2)) return false;
        extra_size_ = Number(0, field_.size());
        return true;
      case kExtra:
        return Collect(window, extra_size_);
      case kName:
      case kComment:
        return (flags_ & (part_ == kName ? kHasName : kHasComment)) == 0 || SkipText(window);
      case kHeaderSum:
        if ((flags_ & kHasSum) != 0 && !Collect(window, 2)) return false;
        Require(field_.empty() || Number(0, 2) == (crc_ & 0xffff), "header crc mismatch");
        crc_ = 0;
        return true;
      case kData:
        return Inflate(window);
      default:
        if (field_.empty()) field_ = inflater_->TakeSurplus();
        if (!Collect(window, 8)) return false;
        Require(Number(0, 4) == crc_, "incorrect data check");
        Require(Number(4, 4) == size_, "incorrect length check");
        return true;
    }
  }

  bool Inflate(Window& window) {
    const uint8_t* start = window.out;
    const bool over = inflater_->Step(window);
    crc_ = inflater_->Crc32(crc_, start, window.out - start);
    size_ += window.out - start;
    return over;
  }

  void Consume(Window& window, size_t size) {
    if (part_ < kHeaderSum) crc_ = inflater_->Crc32(crc_, window.in, size);
    Advance(window, window.in_size - size, window.out_size);
  }

  bool Collect(Window& window, size_t size) {
    const size_t taken = std::min(size - field_.size(), window.in_size);
    field_.append(window.in, window.in + taken);
    Consume(window, taken);
    return field_.size() == size;
  }

  bool SkipText(Window& window) {
    const size_t length = std::find(window.in, window.in + window.in_size, 0) - window.in;
    const bool over = length < window.in_size;
    Consume(window, over ? length + 1 : length);
    return over;
  }

  [[nodiscard]] uint32_t Number(size_t at, size_t size) const {
    uint32_t value = 0;
    std::memcpy(&value, field_.data() + at, size);
    return value;
  }

  const std::unique_ptr<Inflater> inflater_;
  uint8_t part_ = kMagic;
  std::string field_;
  uint8_t flags_ = 0;
  size_t extra_size_ = 0;
  uint32_t crc_ = 0;  // Of the header, and then of the data.
  uint32_t size_ = 0;
};

}  // namespace

void ThrowBadDeflate() { throw SysError(EBADMSG, "gzip", "", "its compressed data is not valid"); }

std::unique_ptr<Inflater> MakeZlibInflater() { return std::make_unique<ZlibInflater>(); }

std::unique_ptr<Codec> MakeGunzip(std::unique_ptr<Inflater> inflater) {
  return std::make_unique<Gunzip>(std::move(inflater));
}

}  // namespace overmount
