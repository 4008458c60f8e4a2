#include "tm/protocol/printed_xid.hpp"

#include <boost/algorithm/hex.hpp>

#include "base/bytes.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t gtrid_size = 60;
// How "FTX1" begins in each encoding.
constexpr std::string_view magic_in_hex = "46545831";
constexpr std::string_view magic_in_base64 = "RlRYM";

std::string_view piece_from(std::string_view text, std::string_view start, std::size_t size) {
  const std::size_t at = text.find(start);
  return at == std::string_view::npos || text.size() - at < size ? "" : text.substr(at, size);
}

std::string gtrid_in_hex(std::string_view text) try {
  return boost::algorithm::unhex(std::string(piece_from(text, magic_in_hex, gtrid_size * 2)));
} catch (const boost::algorithm::hex_decode_error&) {
  return "";
}

std::string gtrid_in_base64(std::string_view text) {
  const std::string_view encoded = piece_from(text, magic_in_base64, gtrid_size / 3 * 4);
  std::string bytes = base::from_base64(encoded);
  return base::to_base64(bytes) == encoded ? bytes : "";
}

// A command-line client writes these when its output is not a terminal.
std::string without_escapes(std::string_view text) {
  constexpr std::string_view letters = "0tn\\";
  constexpr std::string_view bytes("\0\t\n\\", letters.size());
  std::string plain;
  for (std::size_t i = 0; i < text.size(); ++i) {
    const std::size_t letter =
        text[i] == '\\' && i + 1 < text.size() ? letters.find(text[i + 1]) : std::string_view::npos;
    plain += letter == std::string_view::npos ? text[i] : bytes[letter];
    if (letter != std::string_view::npos) ++i;
  }
  return plain;
}

std::string without_blanks(std::string text) {
  std::erase_if(text, [](char byte) { return byte == '\0' || byte == ' '; });
  return text;
}

}  // namespace

std::optional<BranchId> find_encoded_gtrid(std::string_view text) {
  for (const std::string& gtrid : {gtrid_in_hex(text), gtrid_in_base64(text)}) {
    std::optional<BranchId> id = gtrid.size() == gtrid_size ? parse_xid({0, gtrid, "any"}) : std::nullopt;
    if (id) return BranchId{id->manager, id->log, id->transaction};
  }
  return std::nullopt;
}

bool is_raw_form_of(const xa::Xid& xid, std::string_view text) {
  const std::string gtrid = without_blanks(std::string(xid.data().substr(0, gtrid_size)));
  return without_blanks(std::string(text)).starts_with(gtrid) ||
         without_blanks(without_escapes(text)).starts_with(gtrid);
}

}  // namespace flextx::tm
