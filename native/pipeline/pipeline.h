// Decodes a stream that JavaScript feeds it, hashes the input and the output, and can write the output to a
// file. The stages pass bytes through ring buffers, and each runs on whichever of the pipeline's threads is
// free.
#pragma once

#include <array>
#include <deque>
#include <optional>
#include <vector>

#include "common/jobs.h"
#include "compression/codec.h"
#include "files/resolve.h"

namespace overmount {

struct Span {
  uint8_t* data = nullptr;
  size_t size = 0;
};

// Page-aligned memory that lasts as long as a thread or a JavaScript view has it.
class Pages {
 public:
  // `huge` pages take fewer faults, and suit direct writes, but are not worth clearing for a small stream.
  Pages(size_t size, bool huge);
  Pages(const Pages&) = delete;
  Pages& operator=(const Pages&) = delete;
  ~Pages();

  [[nodiscard]] Span span() const { return span_; }
  // Gives the memory back without waiting for the garbage collector. It reads as zeros afterwards.
  void Discard() const;

 private:
  Span mapping_, span_;
};

// One writer, and any number of readers. Positions count from the start of the stream.
class Ring {
 public:
  Ring(size_t size, bool huge) : pages_(std::make_shared<Pages>(size, huge)) {}

  // Returns a new reader's position. Bytes are kept until every reader has passed them.
  uint64_t& AddReader() { return readers_.emplace_back(0); }
  [[nodiscard]] Span Room(size_t most) const;
  [[nodiscard]] Span Unread(uint64_t position, size_t most) const;
  [[nodiscard]] const std::shared_ptr<Pages>& pages() const { return pages_; }
  [[nodiscard]] size_t size() const { return pages_->span().size; }

  uint64_t written = 0;
  bool ended = false;
  std::exception_ptr error;  // Why it ended early. What was written before is still read.

 private:
  std::shared_ptr<Pages> pages_;
  std::deque<uint64_t> readers_;
};

// Only `Work` runs without the pipeline's lock.
class Stage {
 public:
  Stage() = default;
  Stage(const Stage&) = delete;
  Stage& operator=(const Stage&) = delete;
  virtual ~Stage() = default;

  // Finds the next piece of work, if there is one.
  virtual bool Claim() = 0;
  // If it throws, the pipeline fails at once.
  virtual void Work() = 0;
  virtual void Publish() = 0;

  bool busy = false;
  bool done = false;
};

// `position` is the stage's read position in `from`.
std::unique_ptr<Stage> MakeDecodeStage(std::unique_ptr<Codec> codec, Ring& from, uint64_t& position,
                                       Ring& to);
// `digest` is filled in when the stage is done.
std::unique_ptr<Stage> MakeHashStage(const std::string& algorithm, Ring& from, std::string& digest);
// With `direct`, it writes past the page cache where the filesystem can.
std::unique_ptr<Stage> MakeWriteStage(Ring& from, HandlePtr file, bool direct);

// The methods are for the JavaScript thread. Set it up completely before the first `Feed` or `Take`.
class Pipeline : public std::enable_shared_from_this<Pipeline> {
 public:
  // Without a codec there is one ring. With `direct`, the output is to be written past the page cache.
  Pipeline(std::shared_ptr<Jobs> jobs, std::unique_ptr<Codec> codec, bool large, bool direct);

  void Hash(const std::string& algorithm, bool decoded);
  void WriteTo(HandlePtr file, bool direct);
  [[nodiscard]] const std::shared_ptr<Pages>& pages() const { return rings_.back().pages(); }

  // Copies as much as fits, and returns the number of bytes.
  size_t Feed(const uint8_t* data, size_t size);
  void EndInput();
  Napi::Value AwaitRoom(Napi::Env env);
  // Promises the next piece of output. The previous piece may be overwritten from here on.
  Napi::Value Take(Napi::Env env);
  std::vector<std::string> Digests();
  // Rejects the pending promises, and settles once no stage is running.
  Napi::Value Stop(Napi::Env env);
  void Discard();

 private:
  Napi::Value Wait(Napi::Env env, std::optional<Pending>& waiter);
  void Settle(std::optional<Pending>& waiter, Result result, const std::exception_ptr& error);
  void Work();
  Stage* Next(Stage* preferred);
  void Advance(size_t awake = 0);
  void SettleTake(bool decoding, bool idle);

  const std::shared_ptr<Jobs> jobs_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Ring> rings_;
  std::deque<std::string> digests_;
  std::vector<std::unique_ptr<Stage>> stages_;
  Stage* decoder_ = nullptr;
  uint64_t* decoded_ = nullptr;
  uint64_t* released_ = nullptr;
  uint64_t taken_ = 0;
  size_t threads_ = 0;
  std::exception_ptr failure_;
  std::optional<Pending> pending_take_, pending_room_, pending_stop_;
};

}  // namespace overmount
