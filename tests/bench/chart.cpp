#include "tests/bench/chart.hpp"

#include <algorithm>
#include <cmath>
#include <sstream>
#include <utility>

namespace flextx::bench {
namespace {

constexpr int names_width = 250;
constexpr int panel_width = 170;
constexpr int longest_bar = 120;
constexpr int row_height = 22;
constexpr int top = 56;

const char* colour_of(const std::string& name) { return name.starts_with("flextx") ? "#1f6feb" : "#9aa4b1"; }

void write(std::ostream& svg, long x, long y, const std::string& text, const char* attributes = "") {
  svg << "<text x='" << x << "' y='" << y << "'" << attributes << ">" << text << "</text>\n";
}

void draw_panel(std::ostream& svg, const Race& race, long left) {
  const double most = std::ranges::max(race.scores, {}, &Score::rate).rate();
  write(svg, left, top - 10, std::to_string(race.clients) + (race.clients == 1 ? " client" : " clients"),
        " font-weight='bold'");
  for (long y = top; const Score& score : race.scores) {
    const long length = std::lround(longest_bar * score.rate() / most);
    svg << "<rect x='" << left << "' y='" << y << "' width='" << length << "' height='16' fill='"
        << colour_of(score.name) << "'/>\n";
    write(svg, left + length + 4, y + 12, std::to_string(std::lround(score.rate())));
    y += row_height;
  }
}

}  // namespace

std::string draw_chart(const std::vector<Race>& races) {
  const std::vector<Score>& rows = races.at(0).scores;
  std::ostringstream svg;
  svg << "<svg xmlns='http://www.w3.org/2000/svg' width='" << names_width + (panel_width * std::ssize(races))
      << "' height='" << top + (row_height * std::ssize(rows)) + 8
      << "' font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n";
  write(svg, 10, 20, "Transfers a second between PostgreSQL and MariaDB (each panel has its own scale)",
        " font-size='14'");
  for (long y = top; const Score& score : rows)
    write(svg, names_width - 10, std::exchange(y, y + row_height) + 12, score.name, " text-anchor='end'");
  for (long left = names_width; const Race& race : races)
    draw_panel(svg, race, std::exchange(left, left + panel_width));
  svg << "</svg>\n";
  return svg.str();
}

}  // namespace flextx::bench
