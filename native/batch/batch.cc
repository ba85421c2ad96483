#include "batch/batch.h"

#include <sys/sysmacros.h>

#include "common/wire.h"

namespace overmount {
namespace {

template <typename Enum>
Enum ReadEnum(WireReader& in, Enum last) {
  const uint8_t value = in.U8();
  if (value > static_cast<uint8_t>(last)) throw std::invalid_argument("unknown code in a batch");
  return static_cast<Enum>(value);
}

uint32_t ReadPlace(WireReader& in, const Batch& batch) {
  const uint32_t index = in.U32();
  if (index >= batch.places.size()) throw std::invalid_argument("undeclared directory in a batch");
  return index;
}

const char* ReadComponent(WireReader& in) {
  const char* name = in.Name();
  CheckComponent(name);
  return name;
}

Attributes ReadAttributes(WireReader& in) {
  Attributes attributes;
  attributes.flags = in.U8();
  attributes.uid = in.U32();
  attributes.gid = in.U32();
  attributes.mode = in.U32() & 07777;
  attributes.times[1].tv_sec = in.I64();
  attributes.times[1].tv_nsec = in.U32();
  attributes.times[0] = attributes.times[1];
  for (uint32_t count = in.U32(); count > 0; count--) {
    const char* name = in.Name();
    attributes.xattrs.push_back({name, in.Bytes()});
  }
  return attributes;
}

void ReadOperands(WireReader& in, const Batch& batch, Operation& operation) {
  switch (operation.verb) {
    case Verb::kFile:
      operation.data = in.Bytes();
      break;
    case Verb::kWrite:
      operation.number = in.I64();
      operation.data = in.Bytes();
      break;
    case Verb::kClose:
      operation.number = in.I64();
      break;
    case Verb::kSymlink:
      operation.data = in.Name();
      break;
    case Verb::kNode: {
      operation.type = in.U32() & S_IFMT;
      const uint32_t major = in.U32();
      const uint32_t minor = in.U32();  // musl's makedev evaluates its arguments twice.
      operation.number = static_cast<int64_t>(makedev(major, minor));
      break;
    }
    case Verb::kLink:
    case Verb::kRename:
    case Verb::kCopy:
      operation.from = ReadPlace(in, batch);
      operation.data = ReadComponent(in);
      break;
    default:
      break;
  }
}

}  // namespace

Batch DecodeBatch(const uint8_t* data, size_t size, const std::vector<HandlePtr>& roots) {
  Batch batch;
  for (WireReader in(data, size); !in.done();) {
    Operation operation{};
    operation.verb = ReadEnum(in, Verb::kAdjust);
    if (operation.verb == Verb::kPlace) {
      const HandlePtr& root = roots.at(in.U32());
      batch.places.push_back({root, in.Name()});
      continue;
    }
    operation.order = ReadEnum(in, Order::kAlone);
    operation.replace = ReadEnum(in, Replace::kAnything);
    operation.place = ReadPlace(in, batch);
    operation.name = ReadComponent(in);
    operation.attributes = ReadAttributes(in);
    ReadOperands(in, batch, operation);
    // These share one open file, which only operations in sequence may touch.
    const bool shared = operation.verb >= Verb::kOpen && operation.verb <= Verb::kClose;
    if (shared && operation.order == Order::kAny) throw std::invalid_argument("unordered write in a batch");
    batch.operations.push_back(std::move(operation));
  }
  return batch;
}

}  // namespace overmount
