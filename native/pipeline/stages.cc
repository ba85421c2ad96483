// A pipeline's stages: decoding, hashing and writing to a file.
#include <fcntl.h>

#include <algorithm>
#include <stdexcept>

#include "common/library.h"
#include "pipeline/pipeline.h"

namespace overmount {
namespace {

// Small enough to stay in a core's cache, and large enough to be worth waking a thread for.
constexpr size_t kStep = size_t{512} << 10;
constexpr size_t kDirectStep = size_t{1} << 20;

// A decoding error ends the output ring and is stored there, so that the earlier output is read first.
class DecodeStage : public Stage {
 public:
  DecodeStage(std::unique_ptr<Codec> codec, Ring& from, uint64_t& position, Ring& to)
      : codec_(std::move(codec)), from_(from), position_(position), to_(to) {}

  bool Claim() override {
    input_ = from_.Unread(position_, kStep);
    room_ = to_.Room(kStep - to_.written % kStep);
    last_ = from_.ended && input_.size == 0;
    return room_.size > 0 && (input_.size > 0 || has_more_ || last_);
  }

  void Work() override {
    window_ = {input_.data, input_.size, room_.data, room_.size};
    try {
      const bool whole = Pump(*codec_, window_, last_);
      has_more_ = window_.out_size == 0 && !whole;
      if (window_.in_size > 0 && window_.in_size == input_.size && window_.out_size == room_.size)
        throw SysError(EBADMSG, "decode", "", "its data is wrong");
      if (last_ && !has_more_ && !whole) throw SysError(EPIPE, "decode");
    } catch (const std::exception&) {
      error_ = std::current_exception();
    }
  }

  void Publish() override {
    position_ += input_.size - window_.in_size;
    to_.written += room_.size - window_.out_size;
    to_.error = error_;
    done = to_.ended = (last_ && !has_more_) || error_;
  }

 private:
  const std::unique_ptr<Codec> codec_;
  const Ring& from_;
  uint64_t& position_;
  Ring& to_;
  Span input_, room_;
  Window window_{};
  bool last_ = false;
  bool has_more_ = false;  // The last step filled its output, so the codec may hold more.
  std::exception_ptr error_;
};

// Reads a ring in multiples of `step` bytes. Only the last piece may be shorter.
class Consumer : public Stage {
 public:
  bool Claim() override {
    input_ = from_.Unread(position_, most_);
    last_ = from_.ended && position_ + input_.size == from_.written;
    if (!last_ || input_.size > step_) input_.size -= input_.size % step_;
    last_ = last_ && position_ + input_.size == from_.written;
    return input_.size > 0 || last_;
  }

  void Publish() override {
    position_ += input_.size;
    done = last_;
  }

 protected:
  Consumer(Ring& from, size_t step, size_t most)
      : position_(from.AddReader()), from_(from), step_(step), most_(most) {}

  uint64_t& position_;
  Span input_;
  bool last_ = false;

 private:
  const Ring& from_;
  const size_t step_, most_;
};

// Node's own OpenSSL. These functions, unlike its EVP ones, use no state that an exiting process frees.
class HashStage : public Consumer {
 public:
  HashStage(const std::string& prefix, size_t size, Ring& from, std::string& digest)
      : Consumer(from, kStep, kStep),
        update_(library().Get<Update>((prefix + "_Update").c_str())),
        final_(library().Get<int(char*, void*)>((prefix + "_Final").c_str())),
        size_(size),
        digest_(digest) {
    library().Get<int(void*)>((prefix + "_Init").c_str())(context_.data());
  }

  void Work() override { update_(context_.data(), input_.data, input_.size); }

  void Publish() override {
    Consumer::Publish();
    if (!done) return;
    digest_.resize(size_);
    final_(digest_.data(), context_.data());
  }

 private:
  static const Library& library() {
    static const Library loaded({"libcrypto.so.3", "libcrypto.so.1.1"}, "SHA256_Init", Prefer::kProcess);
    return loaded;
  }

  using Update = int(void*, const uint8_t*, size_t);
  Update* update_;
  int (*final_)(char*, void*);
  size_t size_;
  std::string& digest_;
  std::array<uint64_t, 64> context_{};  // With room to spare.
};

// For a file that must reach the disk anyway, a direct write saves a copy and the cache's pages, and the disk
// works while the rest is still being read.
class WriteStage : public Consumer {
 public:
  WriteStage(Ring& from, HandlePtr file, bool direct)
      : Consumer(from, kDirectStep, 2 * kDirectStep), file_(std::move(file)), wants_direct_(direct) {}

  void Work() override {
    const std::string_view data(reinterpret_cast<const char*>(input_.data), input_.size);
    SetDirect(wants_direct_ && data.size() >= kDirectStep);
    try {
      WriteAll(file_->fd.get(), data, static_cast<off_t>(position_));
    } catch (const SysError& error) {
      if (error.code != EINVAL || !is_direct_) throw;
      SetDirect(wants_direct_ = false);
      WriteAll(file_->fd.get(), data, static_cast<off_t>(position_));
    }
  }

 private:
  void SetDirect(bool direct) {
    if (direct == is_direct_) return;
    if (fcntl(file_->fd.get(), F_SETFL, direct ? O_DIRECT : 0) == 0) is_direct_ = direct;
    wants_direct_ = wants_direct_ && is_direct_ == direct;
  }

  const HandlePtr file_;
  bool wants_direct_;
  bool is_direct_ = false;
};

}  // namespace

std::unique_ptr<Stage> MakeDecodeStage(std::unique_ptr<Codec> codec, Ring& from, uint64_t& position,
                                       Ring& to) {
  return std::make_unique<DecodeStage>(std::move(codec), from, position, to);
}

std::unique_ptr<Stage> MakeHashStage(const std::string& algorithm, Ring& from, std::string& digest) {
  if (algorithm == "sha256") return std::make_unique<HashStage>("SHA256", 32, from, digest);
  if (algorithm == "sha512") return std::make_unique<HashStage>("SHA512", 64, from, digest);
  throw std::invalid_argument("unknown hash");
}

std::unique_ptr<Stage> MakeWriteStage(Ring& from, HandlePtr file, bool direct) {
  return std::make_unique<WriteStage>(from, std::move(file), direct);
}

}  // namespace overmount
