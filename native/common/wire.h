// The encoding of batches and directory listings, mirrored by lib/sys/wire.ts. Numbers are little-endian.
// A string is a 32-bit length, the bytes, and a NUL, so that system calls can use it where it lies.
#pragma once

#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "overmount supports little-endian machines only"
#endif

namespace overmount {

class WireReader {
 public:
  WireReader(const uint8_t* data, size_t size) : rest_(reinterpret_cast<const char*>(data), size) {}

  [[nodiscard]] bool done() const { return rest_.empty(); }
  uint8_t U8() { return Read<uint8_t>(); }
  uint32_t U32() { return Read<uint32_t>(); }
  int64_t I64() { return Read<int64_t>(); }

  std::string_view Bytes() {
    const size_t length = U32();
    const std::string_view bytes = Take(length);
    if (U8() != 0) throw std::invalid_argument("unterminated string in a batch");
    return bytes;
  }

  const char* Name() {
    const std::string_view bytes = Bytes();
    if (bytes.find('\0') != std::string_view::npos) throw std::invalid_argument("NUL in a name");
    return bytes.data();
  }

 private:
  std::string_view Take(size_t length) {
    if (length > rest_.size()) throw std::invalid_argument("truncated batch");
    const std::string_view taken = rest_.substr(0, length);
    rest_.remove_prefix(length);
    return taken;
  }

  template <typename T>
  T Read() {
    T value;
    memcpy(&value, Take(sizeof value).data(), sizeof value);
    return value;
  }

  std::string_view rest_;
};

class WireWriter {
 public:
  void U32(uint32_t value) { Write(value); }
  void I64(int64_t value) { Write(value); }
  void Bytes(std::string_view bytes) {
    U32(static_cast<uint32_t>(bytes.size()));
    out_.append(bytes).push_back('\0');
  }
  std::string Take() { return std::move(out_); }

 private:
  template <typename T>
  void Write(T value) {
    out_.append(reinterpret_cast<const char*>(&value), sizeof value);
  }

  std::string out_;
};

}  // namespace overmount
