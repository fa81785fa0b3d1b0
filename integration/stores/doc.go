// Package stores tests redisstore and sqlstore against real servers: alone,
// under the manager, across processes and under faults.
package stores
