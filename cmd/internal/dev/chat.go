package dev

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"pgrealtime/sql/examples"
)

// The room of sql/examples/chat.sql that dev opens on.
const (
	room      = "lobby"
	roomTopic = "room:" + room
	chatTable = "chat.messages"
)

var errUnknownUser = errors.New("no such user in chat.users: the example starts with alice and bob")

// Demo describes the chat example to a client.
type Demo struct {
	Topic   string `json:"topic"`
	Table   string `json:"table"`
	AnonKey string `json:"anon_key"`
	Users   []User `json:"users"`
}

// User is a person in the chat example.
type User struct {
	Name   string `json:"name"`
	Token  string `json:"token"`
	Member bool   `json:"member"`
}

// chat is the example's tables, written to as an application would.
type chat struct {
	pool    *pgxpool.Pool
	keys    keys
	anonKey string
}

// install creates the example, unless a kept database has it already.
func (c *chat) install(ctx context.Context) error {
	var installed bool
	err := c.pool.QueryRow(ctx, `select to_regnamespace('chat') is not null`).Scan(&installed)
	if err == nil && !installed {
		_, err = c.pool.Exec(ctx, examples.Chat)
	}
	if err != nil {
		return fmt.Errorf("install the chat example: %w", err)
	}
	return nil
}

func (c *chat) describe(ctx context.Context) (Demo, error) {
	rows, _ := c.pool.Query(ctx, `
		select u.id::text, u.name, exists (select from chat.members m where m.user_id = u.id and m.room = $1)
		from chat.users u order by u.name limit 8`, room)
	users, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (user User, err error) {
		var id string
		if err = row.Scan(&id, &user.Name, &user.Member); err == nil {
			user.Token, err = c.keys.sign("authenticated", id)
		}
		return user, err
	})
	if err != nil {
		return Demo{}, fmt.Errorf("read the chat example (after `drop schema chat cascade`, dev installs it afresh): %w", err)
	}
	return Demo{Topic: roomTopic, Table: chatTable, AnonKey: c.anonKey, Users: users}, nil
}

func (c *chat) userID(ctx context.Context, name string) (id string, err error) {
	err = c.pool.QueryRow(ctx, `select id::text from chat.users where name = $1`, name).Scan(&id)
	if errors.Is(err, pgx.ErrNoRows) {
		return "", errUnknownUser
	}
	return id, err
}

// post inserts a message under the user's own role and claims, so the table's policies apply.
func (c *chat) post(ctx context.Context, name, body string) error {
	id, err := c.userID(ctx, name)
	if err != nil {
		return err
	}
	claims, err := json.Marshal(map[string]string{"role": "authenticated", "sub": id})
	if err != nil {
		return err
	}
	var transaction pgx.Batch
	transaction.Queue(`select set_config('role', 'authenticated', true), set_config('request.jwt.claims', $1, true)`, string(claims))
	transaction.Queue(`insert into chat.messages (room, body) values ($1, $2)`, room, body)
	return c.pool.SendBatch(ctx, &transaction).Close()
}

func (c *chat) setMember(ctx context.Context, name string, member bool) error {
	id, err := c.userID(ctx, name)
	if err != nil {
		return err
	}
	statement := `delete from chat.members where user_id = $1 and room = $2`
	if member {
		statement = `insert into chat.members (user_id, room) values ($1, $2) on conflict do nothing`
	}
	_, err = c.pool.Exec(ctx, statement, id, room)
	return err
}
