package dev

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

// Client talks to the chat example of a dev that is running.
type Client struct {
	Server *url.URL
}

// Describe returns the example's users and keys.
func (c Client) Describe(ctx context.Context) (Demo, error) {
	var demo Demo
	answer, err := c.call(ctx, http.MethodGet, demoPath, nil)
	if err == nil && json.Unmarshal(answer, &demo) != nil {
		err = c.notDev()
	}
	return demo, err
}

// Token returns the token of one of the example's users.
func (c Client) Token(ctx context.Context, name string) (string, error) {
	demo, err := c.Describe(ctx)
	if err != nil {
		return "", err
	}
	for _, user := range demo.Users {
		if user.Name == name {
			return user.Token, nil
		}
	}
	return "", errUnknownUser
}

// Post inserts a message into the example's room as the named user.
func (c Client) Post(ctx context.Context, name, text string) error {
	body, err := json.Marshal(message{text})
	if err == nil {
		_, err = c.call(ctx, http.MethodPost, demoPath+"/users/"+url.PathEscape(name)+"/messages", body)
	}
	return err
}

func (c Client) call(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, c.Server.String()+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, fmt.Errorf("cannot reach %s: %w; start `pgrealtime dev`, or name it with --url", c.Server, errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxBodyBytes))
	if err != nil || response.StatusCode < http.StatusMultipleChoices {
		return answer, err
	}
	var refusal failure
	if json.Unmarshal(answer, &refusal) != nil || refusal.Error == "" {
		return nil, c.notDev()
	}
	return nil, errors.New(refusal.Error)
}

func (c Client) notDev() error {
	return fmt.Errorf("%s is not `pgrealtime dev`, which alone has the chat example", c.Server)
}
