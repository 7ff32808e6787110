// Clusters of many maps, by union-find: a member points to another of its cluster, and the *root*
// to itself. Who touches whom comes in CSR form, so one kernel serves grids, meshes and networks.

__device__ __forceinline__ int sign_of(double z, double threshold) {
    return (z > threshold) - (z < -threshold);
}

// Cluster mass. `z` is (features, maps), so a warp takes one feature of neighbouring maps.
// `parent` has a row for each feature, and then two for each hub: one for each sign.

// Other threads change the parents meanwhile, but only ever to a lower member of the same cluster.
__device__ int root_of(const volatile int* parent, long long maps, int member) {
    for (int above; (above = parent[member * maps]) != member;) member = above;
    return member;
}

// A thread for each feature of each map. It hangs the higher of two roots below the lower.
extern "C" __global__ void __launch_bounds__(256) join_members(
    const double* z, long long features, long long maps, double threshold,
    const long long* indptr, const int* indices, int* parents) {
    const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (at >= features * maps) return;
    const int sign = sign_of(z[at], threshold);
    if (!sign) return;
    const long long feature = at / maps, map = at % maps;
    int* parent = parents + map;
    for (long long link = indptr[feature]; link < indptr[feature + 1]; ++link) {
        int own = (int)feature, other = indices[link];
        if (other >= features) other += other - (int)features + (sign > 0);
        else if (sign_of(z[other * maps + map], threshold) != sign) continue;
        while ((own = root_of(parent, maps, own)) != (other = root_of(parent, maps, other))) {
            const int high = own > other ? own : other, low = own + other - high;
            atomicCAS(parent + high * maps, high, low);
        }
    }
}

// A thread for each map, which adds in the features' order as the host does. A parent comes before
// its children, so by then it points to its root. `masses` is scratch, of the shape of `z`.
extern "C" __global__ void __launch_bounds__(256) largest_mass(
    const double* z, long long features, long long maps, double threshold, const double* areas,
    int* parents, double* masses, double* largest) {
    const long long map = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (map >= maps) return;
    double most = 0.0;
    for (long long feature = 0, at = map; feature < features; ++feature, at += maps) {
        const int sign = sign_of(z[at], threshold);
        if (!sign) continue;
        const int root = parents[at] = parents[parents[at] * maps + map];
        const double before = root == feature ? 0.0 : masses[root * maps + map];
        const double mass = masses[root * maps + map] = before + sign * z[at] * areas[feature];
        most = mass > most ? mass : most;
    }
    largest[map] = most;
}

// TFCE, as cpu/enhance.py describes it. A thread takes one map from its highest feature down, since
// each step needs the one before. Arrays are (maps, features). `leaders` must come filled with -1.
extern "C" __global__ void __launch_bounds__(32) enhance(
    const double* all_z, const long long* orders, long long features, long long maps,
    const long long* indptr, const int* indices, const double* own_areas, int is_rooted,
    int* leaders, int* parents, double* all_areas, double* all_out) {
    const long long map = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (map >= maps) return;
    const double* z = all_z + map * features;
    const long long* order = orders + map * features;
    int *leader = leaders + map * features, *parent = parents + map * features;
    double *areas = all_areas + map * features, *out = all_out + map * features;

    for (long long step = 0; step < features; ++step) {
        const int feature = (int)order[step], sign = sign_of(z[feature], 0.0);
        double area = own_areas[feature];
        leader[feature] = feature;
        parent[feature] = -1;
        for (long long link = indptr[feature]; sign && link < indptr[feature + 1]; ++link) {
            int root = indices[link];
            if (leader[root] < 0 || sign_of(z[root], 0.0) != sign) continue;
            while (leader[root] != root) root = leader[root] = leader[leader[root]];
            if (root == feature) continue;
            parent[root] = leader[root] = feature;
            area += areas[root];
        }
        areas[feature] = area;
    }
    for (long long step = features - 1; step >= 0; --step) {
        const int feature = (int)order[step], lower = parent[feature];
        const double top = z[feature], bottom = lower < 0 ? 0.0 : z[lower];
        const double extent = is_rooted ? sqrt(areas[feature]) : areas[feature];
        const double layer = extent * (top * top * top - bottom * bottom * bottom) / 3;
        out[feature] = lower < 0 ? layer : layer + out[lower];
    }
}
