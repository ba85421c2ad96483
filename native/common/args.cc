#include "common/args.h"

#include <climits>
#include <cmath>

namespace overmount {
namespace {

struct Contents {
  Kind kind;
  std::shared_ptr<void> object;
};
constexpr napi_type_tag kBoxTag{0x6f7665726d6f756e, 0x74d1c3a95be04f27};

Contents& Open(const Napi::Value& value) {
  if (!value.IsExternal() || !value.As<Napi::External<Contents>>().CheckTypeTag(&kBoxTag)) {
    throw Napi::TypeError::New(value.Env(), "expected a native handle");
  }
  return *value.As<Napi::External<Contents>>().Data();
}

}  // namespace

Napi::Uint8Array AsBytes(const Napi::Value& value) {
  if (!value.IsTypedArray() || value.As<Napi::TypedArray>().TypedArrayType() != napi_uint8_array) {
    throw Napi::TypeError::New(value.Env(), "expected a Uint8Array");
  }
  return value.As<Napi::Uint8Array>();
}

std::string CopyBytes(const Napi::Value& value) {
  auto bytes = AsBytes(value);
  return {bytes.Data(), bytes.Data() + bytes.ElementLength()};
}

std::string AsName(const Napi::Value& value) {
  std::string name = CopyBytes(value);
  if (name.find('\0') != std::string::npos) throw Napi::TypeError::New(value.Env(), "expected no NUL byte");
  return name;
}

uint64_t AsInteger(const Napi::Value& value, uint64_t max) {
  const double number = value.IsNumber() ? value.As<Napi::Number>().DoubleValue() : -1;
  if (!(number >= 0 && number <= static_cast<double>(max)) || std::floor(number) != number) {
    throw Napi::TypeError::New(value.Env(), "expected an integer from 0 to " + std::to_string(max));
  }
  return static_cast<uint64_t>(number);
}

int AsInt(const Napi::Value& value) { return static_cast<int>(AsInteger(value, INT_MAX)); }

bool AsBool(const Napi::Value& value) {
  if (!value.IsBoolean()) throw Napi::TypeError::New(value.Env(), "expected a boolean");
  return value.As<Napi::Boolean>().Value();
}

Napi::Array AsArray(const Napi::Value& value) {
  if (!value.IsArray()) throw Napi::TypeError::New(value.Env(), "expected an array");
  return value.As<Napi::Array>();
}

Napi::Value ToBuffer(Napi::Env env, const std::string& bytes) {
  return Napi::Buffer<char>::Copy(env, bytes.data(), bytes.size());
}

Napi::Value ToError(Napi::Env env, const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (const SysError& failure) {
    Napi::Object result = Napi::Error::New(env, failure.call).Value();
    result.Set("errno", -failure.code);
    result.Set("syscall", failure.call);
    result.Set("rawPath", ToBuffer(env, failure.path));
    result.Set("detail", failure.detail);
    return result;
  } catch (const std::exception& failure) {
    return Napi::Error::New(env, failure.what()).Value();
  }
}

Napi::Value Box(Napi::Env env, Kind kind, std::shared_ptr<void> object) {
  auto contents = std::make_unique<Contents>(Contents{kind, std::move(object)});
  auto box = Napi::External<Contents>::New(env, contents.get(), [](Napi::Env, Contents* own) { delete own; });
  static_cast<void>(contents.release());
  box.TypeTag(&kBoxTag);
  return box;
}

std::shared_ptr<void> Unbox(const Napi::Value& value, Kind kind) {
  const Contents& contents = Open(value);
  if (contents.kind != kind) throw Napi::TypeError::New(value.Env(), "expected another kind of handle");
  if (!contents.object) throw SysError(EBADF, "use", "", "the handle is closed");
  return contents.object;
}

Napi::Value Release(const Napi::CallbackInfo& info) {
  Open(info[0]).object.reset();
  return info.Env().Undefined();
}

std::function<Napi::Value(Napi::Env)> HandleResult(Fd fd) {
  return [handle = std::make_shared<Handle>(Handle{std::move(fd)})](Napi::Env env) {
    return Box(env, Kind::kHandle, handle);
  };
}

HandlePtr AsHandle(const Napi::Value& value) {
  return std::static_pointer_cast<const Handle>(Unbox(value, Kind::kHandle));
}

std::vector<HandlePtr> AsHandles(const Napi::Value& value) {
  const Napi::Array array = AsArray(value);
  std::vector<HandlePtr> handles;
  for (uint32_t index = 0; index < array.Length(); index++) handles.push_back(AsHandle(array.Get(index)));
  return handles;
}

void Export(Napi::Object exports, const char* name, Function function) {
  auto guarded = [function](const Napi::CallbackInfo& info) {
    try {
      return function(info);
    } catch (const Napi::Error&) {
      throw;
    } catch (const std::exception&) {
      throw Napi::Error(info.Env(), ToError(info.Env(), std::current_exception()));
    }
  };
  exports.Set(name, Napi::Function::New(exports.Env(), guarded, name));
}

}  // namespace overmount
