#include "common/jobs.h"

#include <pthread.h>

#include <algorithm>

#include "common/args.h"

namespace overmount {
namespace {

struct Outcome {
  Pending pending;
  Result result;
  std::exception_ptr error;
};

void Must(Napi::Env env, napi_status status) {
  if (status != napi_ok) throw Napi::Error::New(env);
}

// std::thread cannot be given a stack size, and musl's default of 128 KiB is less than the compression
// libraries are written for.
void StartThread(std::function<void()> body) {
  using Body = std::function<void()>;
  constexpr size_t kLeastStack = size_t{2} << 20;
  auto owned = std::make_unique<Body>(std::move(body));
  const auto start = [](void* given) -> void* {
    (*std::unique_ptr<Body>(static_cast<Body*>(given)))();
    return nullptr;
  };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  size_t usual = 0;
  pthread_attr_getstacksize(&attributes, &usual);
  pthread_attr_setstacksize(&attributes, std::max(usual, kLeastStack));
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  pthread_t thread{};
  const int code = pthread_create(&thread, &attributes, start, owned.get());
  pthread_attr_destroy(&attributes);
  if (code != 0) throw SysError(code, "clone");
  static_cast<void>(owned.release());
}

}  // namespace

void Jobs::Install(Napi::Env env) {
  auto jobs = std::make_shared<Jobs>();
  Must(env, napi_create_threadsafe_function(env, nullptr, nullptr, Napi::String::New(env, "overmount"), 0, 1,
                                            nullptr, nullptr, jobs.get(), Deliver, &jobs->channel_));
  Must(env, napi_unref_threadsafe_function(env, jobs->channel_));
  env.SetInstanceData(new std::shared_ptr<Jobs>(jobs));
  // Hooks run last to first, so every thread ends before the channel, or a pinned buffer, is freed.
  env.AddCleanupHook([jobs] { jobs->Stop(); });
}

Jobs& Jobs::Of(Napi::Env env) { return **env.GetInstanceData<std::shared_ptr<Jobs>>(); }

Napi::Value Jobs::Promise(Napi::Env env, const Napi::Value& pinned, Pending& pending) {
  napi_value promise = nullptr;
  Must(env, napi_create_promise(env, &pending.deferred, &promise));
  if (pinned.IsObject()) Must(env, napi_create_reference(env, pinned, 1, &pending.pinned));
  if (unsettled_++ == 0) Must(env, napi_ref_threadsafe_function(env, channel_));
  return {env, promise};
}

void Jobs::Settle(Pending pending, Result result, std::exception_ptr error) {
  auto outcome = std::make_unique<Outcome>(Outcome{pending, std::move(result), std::move(error)});
  if (!stopping_ &&
      napi_call_threadsafe_function(channel_, outcome.get(), napi_tsfn_nonblocking) == napi_ok) {
    static_cast<void>(outcome.release());
  }
}

void Jobs::Deliver(napi_env raw, napi_value /*callback*/, void* context, void* data) {
  const std::unique_ptr<Outcome> outcome(static_cast<Outcome*>(data));
  if (raw == nullptr) return;
  const Napi::Env env(raw);
  auto* jobs = static_cast<Jobs*>(context);
  if (--jobs->unsettled_ == 0) napi_unref_threadsafe_function(env, jobs->channel_);
  if (outcome->pending.pinned != nullptr) napi_delete_reference(env, outcome->pending.pinned);
  try {
    if (outcome->error) {
      napi_reject_deferred(env, outcome->pending.deferred, ToError(env, outcome->error));
    } else {
      const Napi::Value value = outcome->result ? outcome->result(env) : env.Undefined();
      napi_resolve_deferred(env, outcome->pending.deferred, value);
    }
  } catch (const Napi::Error& error) {
    // In a worker that is being terminated this fails too, and there is nobody to report it to.
    napi_reject_deferred(env, outcome->pending.deferred, error.Value());
  }
}

void Jobs::Spawn(std::function<void()> body) {
  const std::lock_guard<std::mutex> lock(mutex_);
  StartThread([self = shared_from_this(), body = std::move(body)]() mutable {
    body();
    body = nullptr;
    const std::lock_guard<std::mutex> ending(self->mutex_);
    if (--self->threads_ == 0) self->idle_.notify_all();
  });
  threads_++;
}

Napi::Value Jobs::Run(Napi::Env env, std::function<Result()> work, const Napi::Value& pinned) {
  Pending pending;
  const Napi::Value promise = Promise(env, pinned, pending);
  try {
    Spawn([this, pending, work = std::move(work)]() mutable {
      Result result;
      std::exception_ptr error;
      try {
        result = work();
      } catch (const std::exception&) {
        error = std::current_exception();
      }
      work = nullptr;  // Closes its descriptors before the promise settles.
      Settle(pending, std::move(result), std::move(error));
    });
  } catch (const SysError&) {
    Settle(pending, nullptr, std::current_exception());
  }
  return promise;
}

void Jobs::Stop() {
  stopping_ = true;
  std::unique_lock<std::mutex> lock(mutex_);
  idle_.wait(lock, [this] { return threads_ == 0; });
}

}  // namespace overmount
