// The Huffman codes at the head of a deflate block (RFC 1951, 3.2.7). zlib and Go refuse a code that leaves
// some bit patterns unassigned. ISA-L does not, so it is given only the blocks that pass here.
#include <algorithm>
#include <array>

#include "inflate.h"

namespace overmount {
namespace {

constexpr unsigned kMaxLength = 15, kLengthSymbols = 19, kMaxLengthCode = 7;
constexpr unsigned kEndOfBlock = 256, kMaxLiterals = 286, kMaxDistances = 30;

// Past the end it gives zeros.
class Bits {
 public:
  Bits(std::string_view bytes, size_t at) : bytes_(bytes), at_(at) {}

  // At most 8.
  [[nodiscard]] unsigned Peek(unsigned count) const {
    return ((Byte(at_ / 8) | Byte(at_ / 8 + 1) << 8) >> (at_ % 8)) & ((1U << count) - 1);
  }
  unsigned Take(unsigned count) {
    const unsigned value = Peek(count);
    at_ += count;
    return value;
  }
  [[nodiscard]] bool overrun() const { return at_ > 8 * bytes_.size(); }

 private:
  [[nodiscard]] unsigned Byte(size_t at) const {
    return at < bytes_.size() ? static_cast<uint8_t>(bytes_[at]) : 0;
  }

  std::string_view bytes_;
  size_t at_;
};

// With `lenient`, a code may also be empty, or have one symbol of one bit.
bool IsComplete(const uint8_t* lengths, unsigned count, bool lenient) {
  unsigned covered = 0;
  unsigned longest = 0;
  for (unsigned at = 0; at < count; at++) {
    if (lengths[at] > 0) covered += 1U << (kMaxLength - lengths[at]);
    longest = std::max<unsigned>(longest, lengths[at]);
  }
  return covered == 1U << kMaxLength || (lenient && longest <= 1 && covered < 1U << kMaxLength);
}

// The code in which the lengths of the other two are written. It must be complete.
class LengthCode {
 public:
  explicit LengthCode(const std::array<uint8_t, kLengthSymbols>& lengths) : lengths_(lengths) {
    unsigned code = 0;
    for (unsigned length = 1; length <= kMaxLengthCode; length++, code <<= 1) {
      for (unsigned symbol = 0; symbol < kLengthSymbols; symbol++) {
        if (lengths[symbol] != length) continue;
        unsigned reversed = 0;
        for (unsigned bit = 0; bit < length; bit++) reversed = reversed << 1 | (code >> bit & 1);
        for (unsigned at = reversed; at < symbols_.size(); at += 1U << length) symbols_[at] = symbol;
        code++;
      }
    }
  }

  unsigned Read(Bits& bits) const {
    const unsigned symbol = symbols_[bits.Peek(kMaxLengthCode)];
    bits.Take(lengths_[symbol]);
    return symbol;
  }

 private:
  std::array<uint8_t, kLengthSymbols> lengths_;
  std::array<uint8_t, 1U << kMaxLengthCode> symbols_{};
};

bool ReadCodes(Bits& bits) {
  constexpr std::array<uint8_t, kLengthSymbols> kOrder{16, 17, 18, 0, 8,  7, 9,  6, 10, 5,
                                                       11, 4,  12, 3, 13, 2, 14, 1, 15};
  constexpr unsigned kRepeat = 16, kFewZeros = 17;
  const unsigned literals = 257 + bits.Take(5);
  const unsigned distances = 1 + bits.Take(5);
  const unsigned given = 4 + bits.Take(4);
  if (literals > kMaxLiterals || distances > kMaxDistances) return false;
  std::array<uint8_t, kLengthSymbols> code_lengths{};
  for (unsigned at = 0; at < given; at++) code_lengths[kOrder[at]] = bits.Take(3);
  if (!IsComplete(code_lengths.data(), kLengthSymbols, false)) return false;

  const LengthCode code(code_lengths);
  std::array<uint8_t, kMaxLiterals + kMaxDistances> lengths{};
  for (unsigned at = 0; at < literals + distances;) {
    const unsigned symbol = code.Read(bits);
    if (symbol < kRepeat) {
      lengths[at++] = symbol;
      continue;
    }
    const unsigned count = symbol == kRepeat     ? 3 + bits.Take(2)
                           : symbol == kFewZeros ? 3 + bits.Take(3)
                                                 : 11 + bits.Take(7);
    if (at + count > literals + distances || (symbol == kRepeat && at == 0)) return false;
    if (symbol == kRepeat) std::fill_n(&lengths[at], count, lengths[at - 1]);
    at += count;
  }
  return lengths[kEndOfBlock] > 0 && IsComplete(lengths.data(), literals, true) &&
         IsComplete(&lengths[literals], distances, true);
}

}  // namespace

Verdict JudgeBlockHeader(std::string_view bytes, unsigned skip) {
  constexpr unsigned kDynamic = 2;
  Bits bits(bytes, skip + 1);
  const bool valid = bits.Take(2) != kDynamic || ReadCodes(bits);
  return bits.overrun() ? Verdict::kIncomplete : valid ? Verdict::kValid : Verdict::kInvalid;
}

}  // namespace overmount
