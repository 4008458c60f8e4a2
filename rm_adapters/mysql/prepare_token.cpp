#include "rm_adapters/mysql/prepare_token.hpp"

#include "base/bytes.hpp"

namespace flextx::rm::mysql {
namespace {

constexpr std::uint8_t position_version = 1;

}  // namespace

std::string PrepareToken::encode() const {
  base::Encoder fields;
  fields.u64(owner.server_start).u64(owner.number).u64(owner.server).u64(owner.token);
  if (position) {
    fields.u8(position_version).counted(position->source).u32(position->history);
    fields.u64(position->after).u64(position->last);
  }
  return fields.take();
}

// A token of release 1.0 ends before the lock's token, and that release reads no further. A position of an
// unknown version is as none, which leaves the branch to its own server.
PrepareToken PrepareToken::decode(std::string_view bytes) {
  base::Decoder fields(bytes);
  PrepareToken token{{fields.u64(), fields.u64(), fields.u64(), fields.done() ? 0 : fields.u64()}};
  if (!fields.done() && fields.u8() == position_version)
    token.position = {std::string(fields.counted()), fields.u32(), fields.u64(), fields.u64()};
  return token;
}

}  // namespace flextx::rm::mysql
