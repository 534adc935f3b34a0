// The CUDA vocabulary for g++. The loader includes this ahead of a .cu file.
#pragma once
#include <stddef.h>
#include <typeinfo>
#include <utility>

struct dim3 { unsigned x, y, z; };
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace coh {
extern void* dynamic_shared;
void barrier(int line);
void shuffle_down(unsigned mask, void* value, size_t bytes, unsigned delta);

// The mangled type of a kernel's parameter i, or null after the last.
template <class... A> const char* type_of(void (*)(A...), int i) {
    const char* names[] = {typeid(A).name()..., nullptr};
    return names[i];
}
template <class... A, size_t... I>
void unpack(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*(A*)arguments[I]...);
}
template <class... A> void call(void (*kernel)(A...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<A...>{});
}
}  // namespace coh

// Only the kernel that is called is then compiled.
#define __global__ inline
#define __device__
#define __restrict__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Thread-local variables share one segment, which the runtime can find and poison.
#define __shared__ __attribute__((used)) thread_local
#define __syncthreads() coh::barrier(__LINE__)

// Declared one by one, because <math.h> has macros that NVRTC lacks and is slow to parse.
extern "C" {
float fabsf(float), floorf(float), sqrtf(float), logf(float), expf(float), asinhf(float);
float fminf(float, float), fmaxf(float, float), fmaf(float, float, float);
float rintf(float), exp2f(float), log2f(float);
double sqrt(double), log1p(double), fabs(double), floor(double);
double fmin(double, double), fmax(double, double);
}
template <class T> bool isinf(T value) { return __builtin_isinf(value); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }

// As on a device, NaN loses.
template <class T> T min(T a, T b) { return b < a || a != a ? b : a; }
template <class T> T max(T a, T b) { return b > a || a != a ? b : a; }

template <class T> T __shfl_down_sync(unsigned mask, T value, unsigned delta) {
    coh::shuffle_down(mask, &value, sizeof value, delta);
    return value;
}

// Uninstrumented, so never interrupted. Overloads that CUDA lacks are left to the NVRTC check.
#define COH_ATOMIC(name, result)                                                  \
    template <class T, class U>                                                   \
    __attribute__((no_sanitize("thread"), noinline)) T name(T* target, U value) { \
        T old = *target, v = value;                                               \
        *target = result;                                                         \
        return old;                                                               \
    }
COH_ATOMIC(atomicAdd, old + v)
COH_ATOMIC(atomicMin, v < old ? v : old)
COH_ATOMIC(atomicMax, v > old ? v : old)
COH_ATOMIC(atomicOr, old | v)

namespace coh {
inline int barrier_count(bool predicate, int line) {
    static int count;
    barrier(line);
    count = 0;
    barrier(line);
    atomicAdd(&count, predicate);
    barrier(line);
    return count;
}
}  // namespace coh
#define __syncthreads_count(predicate) coh::barrier_count(predicate, __LINE__)
