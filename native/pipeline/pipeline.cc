#include "pipeline/pipeline.h"

#include <sys/mman.h>

#include <algorithm>
#include <cstring>

namespace overmount {
namespace {

constexpr size_t kMiB = size_t{1} << 20;
constexpr size_t kHugePage = 2 * kMiB;
constexpr size_t kInputBytes = 2 * kMiB, kOutputBytes = 6 * kMiB;
// Direct writes wait for the disk, so a larger ring keeps the other stages running when it stalls.
constexpr size_t kDirectOutputBytes = 16 * kMiB;
constexpr size_t kChunk = kMiB;
// A thread that has had no work for this long ends, so a pipeline that is left alone holds none.
constexpr std::chrono::milliseconds kLinger{20};

Result Piece(size_t at, size_t length, uint64_t consumed, bool ended = false) {
  return [=](Napi::Env env) -> Napi::Value {
    Napi::Object piece = Napi::Object::New(env);
    piece.Set("at", static_cast<double>(at));
    piece.Set("length", static_cast<double>(length));
    piece.Set("consumed", static_cast<double>(consumed));
    piece.Set("ended", ended);
    return piece;
  };
}

}  // namespace

Pages::Pages(size_t size, bool huge) {
  void* address = mmap(nullptr, size + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (address == MAP_FAILED) throw SysError(errno, "mmap");
  mapping_ = {static_cast<uint8_t*>(address), size + kHugePage};
  span_ = {mapping_.data + (-reinterpret_cast<uintptr_t>(address) & (kHugePage - 1)), size};
  madvise(span_.data, size, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
  // Direct writes must not race with a fork's copy-on-write, and a child has no use for these.
  madvise(span_.data, size, MADV_DONTFORK);
}

Pages::~Pages() { munmap(mapping_.data, mapping_.size); }

void Pages::Discard() const { madvise(span_.data, span_.size, MADV_DONTNEED); }

Span Ring::Room(size_t most) const {
  const size_t at = written % size();
  const uint64_t kept = written - *std::min_element(readers_.begin(), readers_.end());
  return {pages_->span().data + at, std::min({most, size() - at, static_cast<size_t>(size() - kept)})};
}

Span Ring::Unread(uint64_t position, size_t most) const {
  const size_t at = position % size();
  return {pages_->span().data + at, std::min({most, size() - at, static_cast<size_t>(written - position)})};
}

Pipeline::Pipeline(std::shared_ptr<Jobs> jobs, std::unique_ptr<Codec> codec, bool large, bool direct)
    : jobs_(std::move(jobs)) {
  if (codec) rings_.emplace_back(kInputBytes, large);
  released_ = &rings_.emplace_back(direct ? kDirectOutputBytes : kOutputBytes, large).AddReader();
  if (!codec) return;
  decoded_ = &rings_.front().AddReader();
  stages_.push_back(MakeDecodeStage(std::move(codec), rings_.front(), *decoded_, rings_.back()));
  decoder_ = stages_.back().get();
}

void Pipeline::Hash(const std::string& algorithm, bool decoded) {
  stages_.push_back(
      MakeHashStage(algorithm, decoded ? rings_.back() : rings_.front(), digests_.emplace_back()));
}

void Pipeline::WriteTo(HandlePtr file, bool direct) {
  stages_.push_back(MakeWriteStage(rings_.back(), std::move(file), direct));
}

size_t Pipeline::Feed(const uint8_t* data, size_t size) {
  std::unique_lock<std::mutex> lock(mutex_);
  Ring& input = rings_.front();
  if (input.ended) throw std::logic_error("the pipeline takes no more input");
  const Span room = input.Room(failure_ ? 0 : size);
  lock.unlock();
  std::copy_n(data, room.size, room.data);
  lock.lock();
  input.written += room.size;
  Advance();
  return room.size;
}

void Pipeline::EndInput() {
  const std::lock_guard<std::mutex> lock(mutex_);
  rings_.front().ended = true;
  Advance();
}

Napi::Value Pipeline::AwaitRoom(Napi::Env env) { return Wait(env, pending_room_); }

Napi::Value Pipeline::Take(Napi::Env env) {
  {
    const std::lock_guard<std::mutex> lock(mutex_);
    *released_ = taken_;
  }
  return Wait(env, pending_take_);
}

std::vector<std::string> Pipeline::Digests() {
  const std::lock_guard<std::mutex> lock(mutex_);
  return {digests_.begin(), digests_.end()};
}

Napi::Value Pipeline::Stop(Napi::Env env) {
  {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (!failure_) failure_ = std::make_exception_ptr(SysError(ECANCELED, "read"));
  }
  return Wait(env, pending_stop_);
}

void Pipeline::Discard() {
  const std::lock_guard<std::mutex> lock(mutex_);
  if (!failure_ || !stages_.empty()) throw std::logic_error("the pipeline has not stopped");
  for (const Ring& ring : rings_) ring.pages()->Discard();
}

Napi::Value Pipeline::Wait(Napi::Env env, std::optional<Pending>& waiter) {
  std::unique_lock<std::mutex> lock(mutex_);
  if (waiter) throw std::logic_error("the pipeline is being awaited already");
  lock.unlock();
  Pending pending;
  const Napi::Value promise = jobs_->Promise(env, {}, pending);
  lock.lock();
  waiter = pending;
  Advance();
  return promise;
}

void Pipeline::Settle(std::optional<Pending>& waiter, Result result, const std::exception_ptr& error) {
  if (waiter) jobs_->Settle(*waiter, std::move(result), error);
  waiter.reset();
}

Stage* Pipeline::Next(Stage* preferred) {
  const auto ready = [](Stage* stage) { return !stage->busy && !stage->done && stage->Claim(); };
  if (failure_ || jobs_->stopping()) return nullptr;
  if (preferred != nullptr && ready(preferred)) return preferred;
  for (const auto& stage : stages_) {
    if (ready(stage.get())) return stage.get();
  }
  return nullptr;
}

void Pipeline::Work() {
  std::unique_lock<std::mutex> lock(mutex_);
  for (Stage* stage = nullptr;;) {
    const auto found = [&] { return (stage = Next(stage)) != nullptr || failure_; };
    if (!changed_.wait_for(lock, kLinger, found) || stage == nullptr) break;
    stage->busy = true;
    lock.unlock();
    std::exception_ptr error;
    try {
      stage->Work();
    } catch (const std::exception&) {
      error = std::current_exception();
    }
    lock.lock();
    stage->busy = false;
    if (!error) stage->Publish();
    if (!failure_) failure_ = error;
    Advance(1);
  }
  threads_--;
}

// After any change: finds threads for the stages that can run, and settles promises. `awake` counts the
// threads that are about to look for work anyway.
void Pipeline::Advance(size_t awake) {
  size_t busy = 0;
  size_t ready = 0;
  bool decoding = false;
  for (const auto& stage : stages_) {
    const bool can_run = !failure_ && !stage->busy && !stage->done && stage->Claim();
    busy += stage->busy ? 1 : 0;
    ready += can_run ? 1 : 0;
    decoding = decoding || (stage.get() == decoder_ && (can_run || stage->busy));
  }
  try {
    for (; threads_ < busy + ready; threads_++, awake++)
      jobs_->Spawn([self = shared_from_this()] { self->Work(); });
  } catch (const SysError&) {
    if (threads_ == 0) failure_ = std::current_exception();
  }
  for (; awake < ready; awake++) changed_.notify_one();

  if (!failure_) {
    if (rings_.front().Room(1).size > 0) Settle(pending_room_, nullptr, nullptr);
    if (pending_take_) SettleTake(decoding, busy + ready == 0);
    return;
  }
  changed_.notify_all();
  Settle(pending_room_, nullptr, failure_);
  Settle(pending_take_, nullptr, failure_);
  if (busy > 0) return;
  stages_.clear();  // Closes their files before the promise settles.
  Settle(pending_stop_, nullptr, nullptr);
}

void Pipeline::SettleTake(bool decoding, bool idle) {
  const Ring& input = rings_.front();
  const Ring& output = rings_.back();
  const Span unread = output.Unread(taken_, kChunk);
  // Each piece has a fixed cost in JavaScript, about that of 50 KiB, so a small one waits while more is being
  // decoded.
  if (decoding && output.written - taken_ < (taken_ == 0 ? 1 : kChunk / 2)) return;
  if (unread.size > 0) {
    const size_t at = taken_ % output.size();
    taken_ += unread.size;
    return Settle(pending_take_, Piece(at, unread.size, decoded_ != nullptr ? *decoded_ : taken_), nullptr);
  }
  if (output.error) return Settle(pending_take_, nullptr, output.error);
  if (idle && output.ended) return Settle(pending_take_, Piece(0, 0, input.written, true), nullptr);
  // A pending promise keeps the process alive, and waiting for input should not. An empty piece asks for
  // input.
  const bool starved = !input.ended && (decoded_ == nullptr || *decoded_ == input.written);
  if (idle && starved) Settle(pending_take_, Piece(0, 0, input.written), nullptr);
}

}  // namespace overmount
