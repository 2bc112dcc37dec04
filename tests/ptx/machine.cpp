// Runs a decoded kernel, warp by warp and in a shuffled order, and checks every access. See machine.py.
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

using u8 = uint8_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i64 = int64_t;
using Register = u64[32];  // a value for each lane
using Lanes = u32;         // a bit for each lane

const Lanes ALL = ~0u;
#define FOR_EACH_LANE(lane, lanes) for (u32 left = lanes, lane; left && (lane = __builtin_ctz(left), true); left &= left - 1)

enum Kind { ARITHMETIC, SELECT, LOAD, STORE, ATOMIC, SHUFFLE, REDUCE, WARP_BARRIER, BARRIER, BRANCH, EXIT };
enum Count { RUNS, OUT_OF_BOUNDS, MISALIGNED, UNWRITTEN_READ, UNDEFINED_USE, RACE, DIVERGENT_BARRIER, COUNTS };

struct Operation {
  void (*function)(Register*, const i64*, Lanes);
  i64 kind, guard, is_negated, outputs, inputs, is_shared, width, mode, offset, is_join;
  i64 operands[16];  // the outputs, then the inputs
};
struct Buffer {
  u8* data;
  i64 size, element_size, shadow, first;
  u32* atomics;
};
struct Launch {
  Operation* operations;
  u64 (*counts)[COUNTS];
  u64* constants;
  Buffer* buffers;
  i64 registers, constant_count, buffer_count, grid[3], warps, shared_bytes, seed, poison;
};

// Who touched a place in memory, and after how many barriers of the block and of the warp.
const int NOBODY = -1, SEVERAL = -2;
struct Visitor {
  int block = NOBODY, barriers = 0;
  short warp = 0, lane = 0;
  int warp_barriers = 0;

  bool is_ordered_before(const Visitor& next) const {
    if (block == NOBODY) return true;
    if (block != next.block) return false;
    if (barriers != next.barriers) return true;
    if (warp != next.warp) return false;
    return warp_barriers != next.warp_barriers || (lane == next.lane && lane != SEVERAL);
  }

  void join(const Visitor& next) {
    if (block == NOBODY || (block == next.block && barriers != next.barriers)) *this = next;
    else if (block != next.block) block = SEVERAL;
    else if (warp != next.warp) warp = SEVERAL;
    else if (warp_barriers != next.warp_barriers) *this = next;
    else if (lane != next.lane) lane = SEVERAL;
  }
};

struct Shadow {
  Visitor writer, readers, adders;

  // Threads that store the same bits to one place do no harm, and Triton has them do so.
  bool races_with(const Visitor& visitor, Kind kind, bool stores_same_bits) {
    bool races = !stores_same_bits && !writer.is_ordered_before(visitor);
    races |= kind != ATOMIC && !adders.is_ordered_before(visitor);
    races |= kind != LOAD && !readers.is_ordered_before(visitor);
    if (kind == STORE) writer = visitor;
    else (kind == LOAD ? readers : adders).join(visitor);
    return races;
  }
};

// Lanes of a warp that have branched together.
struct Path {
  i64 place;
  Lanes lanes;
  bool waits;
};
struct Warp {
  Register* registers;
  Lanes* undefined;  // for each register
  std::vector<Path> paths;
  bool is_at_barrier = false;
  int barriers = 0;
};

class Machine {
 public:
  explicit Machine(Launch& launch) : launch(launch), random(launch.seed), is_strict(launch.poison >= 0) {
    shadows.resize(launch.buffer_count);
    for (Buffer* buffer = launch.buffers; is_strict && buffer < launch.buffers + launch.buffer_count; buffer++) {
      auto& shadow = shadows[buffer->shadow];
      shadow.resize(std::max<size_t>(shadow.size(), buffer->first + buffer->size / buffer->element_size));
    }
    values.resize(launch.warps * launch.registers * 32);
    undefined.resize(launch.warps * launch.registers);
    for (int number = 0; number < launch.warps; number++) {
      Register* registers = (Register*)values.data() + number * launch.registers;
      warps.push_back({registers, &undefined[number * launch.registers]});
      for (int place = 0; place < launch.constant_count; place++) std::fill_n(registers[place], 32, launch.constants[place]);
      std::iota(registers[0], registers[0] + 32, 32 * number);  // the thread's number
    }
  }

  void run() {
    for (int number : shuffled(launch.grid[0] * launch.grid[1] * launch.grid[2])) run_block(number);
  }

 private:
  Launch& launch;
  std::mt19937 random;
  bool is_strict;
  std::vector<u64> values;
  std::vector<Lanes> undefined;
  std::vector<Warp> warps;
  std::vector<std::vector<Shadow>> shadows;
  std::vector<u8> shared;
  std::vector<Shadow> shared_shadow;
  int block = 0, barriers = 0;

  std::vector<int> shuffled(int count) {
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    return order;
  }

  void run_block(int number) {
    block = number, barriers = 0;
    shared.assign(launch.shared_bytes, 0xA5);
    shared_shadow.assign(launch.shared_bytes, {});
    const i64 *grid = launch.grid, place[] = {number % grid[0], number / grid[0] % grid[1], number / grid[0] / grid[1]};
    for (Warp& warp : warps) {
      std::fill(warp.undefined + launch.constant_count, warp.undefined + launch.registers, ALL);
      for (int axis = 0; axis < 3; axis++) std::fill_n(warp.registers[1 + axis], 32, place[axis]);
      warp.paths = {{0, ALL, false}};
    }
    while (true) {
      for (int turn : shuffled(launch.warps))
        if (!warps[turn].is_at_barrier) run_warp(warps[turn], 1 + random() % 1000);
      int waiting = 0, running = 0;
      for (Warp& warp : warps) warp.is_at_barrier ? waiting++ : running += !warp.paths.empty();
      if (running) continue;
      if (!waiting) return;
      for (Warp& warp : warps) {
        if (warp.is_at_barrier) launch.counts[warp.paths[0].place - 1][DIVERGENT_BARRIER] += waiting < launch.warps;
        warp.is_at_barrier = false;
      }
      barriers++;
    }
  }

  // Of lanes that have branched apart, those at the lowest place go first. They meet again at a join.
  void run_warp(Warp& warp, i64 budget) {
    auto& paths = warp.paths;
    while (!paths.empty() && budget > 0 && !warp.is_at_barrier) {
      std::sort(paths.begin(), paths.end(), [](auto& a, auto& b) { return a.place < b.place; });
      for (size_t i = paths.size() - 1; i > 0; i--) {
        if (paths[i].place != paths[i - 1].place) continue;
        paths[i - 1] = {paths[i].place, paths[i - 1].lanes | paths[i].lanes, false};
        paths.erase(paths.begin() + i);
      }
      auto next = std::find_if(paths.begin(), paths.end(), [&](auto& path) { return !path.waits || paths.size() == 1; });
      if (next == paths.end()) {
        launch.counts[paths[0].place][DIVERGENT_BARRIER]++;
        return paths.clear();
      }
      Path path = *next;
      paths.erase(next);
      run_path(warp, path, budget);
    }
  }

  // Run until the path branches, must wait for others, or has spent the budget. What remains goes back to the warp.
  void run_path(Warp& warp, Path path, i64& budget) {
    for (i64 place = path.place;; place++) {
      const Operation& operation = launch.operations[place];
      const bool is_apart = !warp.paths.empty(), is_collective = operation.kind >= SHUFFLE && operation.kind <= BARRIER;
      if (--budget < 0 || (is_apart && operation.is_join && place != path.place))
        return warp.paths.push_back({place, path.lanes, false});
      if (is_apart && is_collective) return warp.paths.push_back({place, path.lanes, true});

      u64* count = launch.counts[place];
      Lanes lanes = path.lanes;
      count[RUNS]++;
      if (operation.guard >= 0) {
        lanes &= lanes_where(warp.registers[operation.guard]) ^ (operation.is_negated ? ALL : 0);
        count[UNDEFINED_USE] += (warp.undefined[operation.guard] & path.lanes) != 0;
      }
      if (!lanes) continue;
      if (is_collective) count[DIVERGENT_BARRIER] += lanes != ALL;

      switch (operation.kind) {
        case ARITHMETIC:
        case SELECT: compute(warp, operation, lanes); break;
        case LOAD: access<LOAD>(warp, operation, lanes, count); break;
        case STORE: access<STORE>(warp, operation, lanes, count); break;
        case ATOMIC: access<ATOMIC>(warp, operation, lanes, count); break;
        case SHUFFLE: shuffle(warp, operation); break;
        case REDUCE: reduce(warp, operation); break;
        case WARP_BARRIER: warp.barriers++; break;
        case BARRIER: warp.is_at_barrier = true; return warp.paths.push_back({place + 1, path.lanes, false});
        case BRANCH: warp.paths.push_back({operation.offset, lanes, false}); [[fallthrough]];
        case EXIT:
          if (path.lanes & ~lanes) warp.paths.push_back({place + 1, path.lanes & ~lanes, false});
          return;
      }
    }
  }

  static Lanes lanes_where(const Register predicate) {
    u64 lanes = 0;
    for (u64 lane = 0; lane < 32; lane++) lanes |= (predicate[lane] & 1) << lane;
    return lanes;
  }

  // What is computed from an undefined value is undefined. That is a fault only once it is stored or steers something.
  void compute(Warp& warp, const Operation& operation, Lanes lanes) {
    const i64* inputs = operation.operands + operation.outputs;
    Lanes spoiled = 0;
    for (int i = 0; i < operation.inputs; i++) spoiled |= warp.undefined[inputs[i]];
    if (spoiled && operation.kind == SELECT) {
      Lanes takes_first = lanes_where(warp.registers[inputs[2]]);
      spoiled = (warp.undefined[inputs[0]] & takes_first) | (warp.undefined[inputs[1]] & ~takes_first);
      spoiled |= warp.undefined[inputs[2]];
    }
    operation.function(warp.registers, operation.operands, lanes);
    for (int i = 0; i < operation.outputs; i++) {
      Lanes& output = warp.undefined[operation.operands[i]];
      output = (output & ~lanes) | (spoiled & lanes);
    }
  }

  void shuffle(Warp& warp, const Operation& operation) {
    const i64* operands = operation.operands;
    Register result;
    Lanes spoiled = 0;
    for (u32 lane = 0; lane < 32; lane++) {
      u32 wanted = warp.registers[operands[2]][lane] & 31, bounds = warp.registers[operands[3]][lane];
      u32 segment = bounds >> 8 & 31, last = (lane & segment) | (bounds & 31 & ~segment);
      u32 from = operation.mode ? (lane & segment) | (wanted & ~segment) : lane ^ wanted;
      if (operation.mode == 2) from = lane >= last + wanted ? lane - wanted : lane;  // up: ``last`` is the first
      else if (from > last) from = lane;
      result[lane] = u32(warp.registers[operands[1]][from]);
      spoiled |= (warp.undefined[operands[1]] >> from & 1) << lane;
    }
    std::copy_n(result, 32, warp.registers[operands[0]]);
    warp.undefined[operands[0]] = spoiled;
  }

  void reduce(Warp& warp, const Operation& operation) {
    const u64* input = warp.registers[operation.operands[1]];
    u32 total = std::accumulate(input + 1, input + 32, u32(input[0]), [&](u32 a, u32 b) -> u32 {
      switch (operation.mode) {  // as in the decoder
        case 0: return a + b;
        case 1: return std::min<int>(a, b);
        case 2: return std::max<int>(a, b);
        case 3: return std::min(a, b);
        case 4: return std::max(a, b);
        default: return a | b;
      }
    });
    warp.undefined[operation.operands[0]] = warp.undefined[operation.operands[1]] ? ALL : 0;
    std::fill_n(warp.registers[operation.operands[0]], 32, total);
  }

  template <Kind KIND>
  void access(Warp& warp, const Operation& operation, Lanes lanes, u64* count) {
    const i64* inputs = operation.operands + operation.outputs;  // the address, then the values
    for (int i = 0; i < (operation.is_shared ? 1 : operation.inputs); i++)
      count[UNDEFINED_USE] += (warp.undefined[inputs[i]] & lanes) != 0;
    for (int i = 0; i < operation.outputs; i++) warp.undefined[operation.operands[i]] &= ~lanes;

    const u64* addresses = warp.registers[inputs[0]];
    u64 spread = 0;
    for (int lane = 0; lane < 32; lane++) spread |= addresses[lane] ^ addresses[0];
    if (KIND == LOAD && lanes == ALL && !spread) {  // One lane loads for all.
      access_lane<KIND>(warp, operation, 0, SEVERAL, count);
      for (int i = 0; i < operation.outputs; i++) {
        const i64 output = operation.operands[i];
        std::fill_n(warp.registers[output], 32, u64(warp.registers[output][0]));
        if (warp.undefined[output]) warp.undefined[output] = ALL;
      }
    } else {
      FOR_EACH_LANE(lane, lanes) access_lane<KIND>(warp, operation, lane, lane, count);
    }
  }

  // A global address is (number of the buffer + 1) << 40 | offset, and keeps the alignment of the real one.
  template <Kind KIND>
  void access_lane(Warp& warp, const Operation& operation, u32 lane, short visiting_lane, u64* count) {
    const i64 *inputs = operation.operands + operation.outputs, width = operation.width;
    const i64 elements = KIND == LOAD ? operation.outputs : operation.inputs - 1, bytes = elements * width;
    const u64 address = warp.registers[inputs[0]][lane] + operation.offset;
    u8* data;
    Shadow* shadow = nullptr;
    i64 shadow_step = 1;
    if (operation.is_shared) {
      if (u32(address) + bytes > i64(shared.size())) return void(count[OUT_OF_BOUNDS]++);
      data = &shared[u32(address)];
      if (is_strict) shadow = &shared_shadow[u32(address)];
    } else {
      const u64 number = (address >> 40) - 1;
      if (number >= u64(launch.buffer_count)) return void(count[OUT_OF_BOUNDS]++);
      const Buffer& buffer = launch.buffers[number];
      const i64 offset = (address & ((1ull << 40) - 1)) - (u64(buffer.data) & 511);
      if (offset < 0 || offset + bytes > buffer.size) return void(count[OUT_OF_BOUNDS]++);
      data = buffer.data + offset, shadow_step = buffer.element_size;
      if (is_strict) shadow = &shadows[buffer.shadow][buffer.first + (offset >> __builtin_ctzl(shadow_step))];
      if (KIND == ATOMIC && buffer.atomics) buffer.atomics[offset / 128]++;
    }
    count[MISALIGNED] += (address & (bytes - 1)) != 0;

    const Visitor visitor{block, barriers, short(&warp - warps.data()), visiting_lane, warp.barriers};
    const int unused = 64 - 8 * width;
    for (int i = 0; i < elements; i++, data += width) {
      const u64 old = read(data, width), value = KIND == LOAD ? 0 : warp.registers[inputs[1 + i]][lane];
      if (shadow) {
        const bool is_poison = width > 1 && old == 0x0101010101010101ull * launch.poison >> unused;
        if (KIND != STORE && (operation.is_shared ? shadow->writer.block == NOBODY : is_poison)) {
          count[UNWRITTEN_READ]++;
          warp.undefined[operation.operands[i]] |= 1u << lane;
        }
        const bool stores_same_bits = KIND == STORE && old == value << unused >> unused;
        for (int byte = 0; byte < width; byte += shadow_step) count[RACE] += shadow++->races_with(visitor, KIND, stores_same_bits);
      }
      const i64 signed_old = i64(old << unused) >> unused;
      if (KIND != STORE) warp.registers[operation.operands[i]][lane] = KIND == LOAD && operation.mode ? signed_old : old;
      if (KIND == STORE) std::memcpy(data, &value, width);
      if (KIND == ATOMIC) {
        const u64 combined = operation.mode ? std::max(signed_old, i64(value << unused) >> unused) : old + value;
        std::memcpy(data, &combined, width);
      }
    }
  }

  static u64 read(const u8* data, i64 width) {
    return width == 4 ? *(const u32*)data : width == 8 ? *(const u64*)data : width == 2 ? *(const uint16_t*)data : *data;
  }
};

extern "C" void launch(Launch* launch) { Machine(*launch).run(); }
