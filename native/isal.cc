// Inflates with ISA-L. Each block is given to it as if it were the last of a stream, which makes it stop
// there, so that the header of the next can be judged first.
#include <algorithm>
#include <array>
#include <cstring>

#include "inflate.h"
#include "library.h"

namespace overmount {
namespace {

// `struct inflate_state` of libisal.so.2.
struct IsalState {
  uint8_t* next_out;
  uint32_t avail_out, total_out;
  const uint8_t* next_in;
  uint64_t bits;  // Taken from the input, and not yet used.
  uint32_t avail_in;
  int32_t bit_count;
  std::array<uint8_t, 21120> tables;
  uint32_t block_state;
  std::array<uint8_t, size_t{96} << 10> rest;  // With room to spare.
};
constexpr uint32_t kFinished = 5;
constexpr size_t kHistory = size_t{32} << 10;

class IsalInflater : public Inflater {
 public:
  bool Step(Window& window) override {
    while (in_block_ || BeginBlock(window)) {
      if (!FinishBlock(window)) return false;
      if (!last_block_) continue;
      history_.clear();
      return true;
    }
    return false;
  }

  std::string TakeSurplus() override {
    const uint64_t whole = bits_ >> (bit_count_ % 8);
    std::string surplus(reinterpret_cast<const char*>(&whole), bit_count_ / 8);
    bits_ = bit_count_ = 0;
    return surplus;
  }

  [[nodiscard]] uint32_t Crc32(uint32_t crc, const uint8_t* data, size_t size) const override {
    return crc32_(crc, data, size);
  }

 private:
  static const Library& library() {
    static const Library loaded({"libisal.so.2"}, "isal_inflate");
    return loaded;
  }

  bool BeginBlock(Window& window) {
    if (bit_count_ == 0) {
      if (window.in_size == 0) return false;
      bits_ = *window.in;
      bit_count_ = 8;
      Advance(window, window.in_size - 1, window.out_size);
    }
    init_(&state_);
    if (!history_.empty()) set_history_(&state_, history_.data(), static_cast<uint32_t>(history_.size()));
    last_block_ = (bits_ & 1) != 0;
    state_.bits = bits_ | 1;
    state_.bit_count = bit_count_;
    skip_ = -bit_count_ & 7;
    const uint64_t aligned = bits_ << skip_;
    header_.assign(reinterpret_cast<const char*>(&aligned), (bit_count_ + 7) / 8);
    in_block_ = true;
    judged_ = false;
    return true;
  }

  // False if the input or the room ends first.
  bool FinishBlock(Window& window) {
    if (!judged_) Judge(window);
    state_.next_in = window.in;
    state_.avail_in = static_cast<uint32_t>(window.in_size);
    state_.next_out = window.out;
    state_.avail_out = static_cast<uint32_t>(window.out_size);
    const int status = inflate_(&state_);
    Remember(window.out, window.out_size - state_.avail_out);
    Advance(window, state_.avail_in, state_.avail_out);
    if (status != 0) ThrowBadDeflate();
    if (state_.block_state != kFinished) return false;
    in_block_ = false;
    bit_count_ = std::clamp(state_.bit_count, 0, 64);
    bits_ = bit_count_ == 64 ? state_.bits : state_.bits & ((uint64_t{1} << bit_count_) - 1);
    return true;
  }

  // ISA-L takes all of the input while a header is incomplete, so no byte comes here twice.
  void Judge(const Window& window) {
    header_.append(window.in, window.in + std::min(window.in_size, kMaxBlockHeader));
    const Verdict verdict = JudgeBlockHeader(header_, skip_);
    if (verdict == Verdict::kInvalid) ThrowBadDeflate();
    judged_ = verdict == Verdict::kValid;
  }

  void Remember(const uint8_t* data, size_t size) {
    if (size >= kHistory) history_.clear();
    if (history_.size() > 2 * kHistory) history_.erase(0, history_.size() - kHistory);
    const size_t kept = std::min(size, kHistory);
    history_.append(reinterpret_cast<const char*>(data + size - kept), kept);
  }

  void (*init_)(IsalState*) = library().Get<void(IsalState*)>("isal_inflate_init");
  int (*inflate_)(IsalState*) = library().Get<int(IsalState*)>("isal_inflate");
  using SetHistory = int(IsalState*, const char*, uint32_t);
  SetHistory* set_history_ = library().Get<SetHistory>("isal_inflate_set_dict");
  using Crc = uint32_t(uint32_t, const uint8_t*, uint64_t);
  Crc* crc32_ = library().Get<Crc>("crc32_gzip_refl");

  IsalState state_{};
  bool in_block_ = false;
  bool last_block_ = false;
  // What the last block left over of the input.
  uint64_t bits_ = 0;
  int bit_count_ = 0;
  std::string header_;
  unsigned skip_ = 0;
  bool judged_ = false;
  std::string history_;  // Ends with the last 32 KiB of output.
};

// A build of the library with other settings would lay its state out otherwise.
bool InflatesASample() {
  // Two blocks, of which the second repeats the first.
  const std::array<uint8_t, 16> sample{0x4a, 0x4c, 0x4a, 0x06, 0x0c, 0x88, 0x00};
  std::array<uint8_t, 16> out{};
  Window window{sample.data(), sample.size(), out.data(), out.size()};
  const auto inflater = std::make_unique<IsalInflater>();
  try {
    return inflater->Step(window) && std::strcmp(reinterpret_cast<char*>(out.data()), "abcabc") == 0;
  } catch (const SysError&) {
    return false;
  }
}

}  // namespace

std::unique_ptr<Inflater> MakeIsalInflater() {
  static const bool works = InflatesASample();
  if (!works) throw SysError(ELIBBAD, "dlopen", "libisal.so.2", "it inflates a sample wrongly");
  return std::make_unique<IsalInflater>();
}

}  // namespace overmount
